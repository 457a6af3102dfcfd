# @package _global_
# Firms feed a stock of pollution, and a levy pays to clean it.
_target_: stackelberg_mfg.models.PollutionStock
wear: 0.3
k: 1.0
q: 0.5
price: 2.0
harm: 0.4
stock0: 0.5
decay: 0.3
cleanup: 0.3
damage: 1.0
r: 1.0
legacy: 1.0
agent_discount: 0.5
principal_discount: 0.05

T: 4.0
dt: 0.1
sigma: 0.3
rho: 0.0
x0: 1.0
x0_std: 0.2
payment: false
kappa: 0.0
