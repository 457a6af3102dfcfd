# @package _global_
# A government taxes producers who exhaust their reserves.
_target_: stackelberg_mfg.models.ExhaustibleResource
x0_spread: 0.3
choke: 1.0
epsilon: 1.0
discount: 0.1
damage: 2.0

T: 3.0
dt: 0.2
sigma: 0.2
rho: 0.0
x0: 0.4
x0_std: 0.0
payment: false
kappa: 0.0
policy: constant
