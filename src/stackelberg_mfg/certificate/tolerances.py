"""The certificate's limits. Each is a share of something measured on the game, so none depends on units."""

# Of what an agent's control is worth. A gain is quadratic in the control's error, so this allows about 2 %.
EXPLOITABILITY = 5e-4
PARTICIPATION = 1e-3
# Of what is traded: the excess demand that may be left on any date.
IMBALANCE = 2e-3
# Of the size of the principal's choice.
STATIONARITY = 0.02
# Of the principal's gain: what a better policy may save, and the standard error of her cost.
MISSED_GAIN = 3e-3
NOISE = 0.3
# Likewise, by how much networks and tables may differ on the cost of one policy, beyond sampling error.
DISAGREEMENT = 0.1
