# @package _global_
# A contract that can neither fine nor pay without limit.
_target_: stackelberg_mfg.models.LimitedLiability
spillover: 0.5
k: 1.0
cap: 1.0

T: 1.0
dt: 0.1
sigma: 0.6
rho: 0.0
x0: 0.0
x0_std: 0.0
payment: true
kappa: -0.25
