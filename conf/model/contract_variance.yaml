# @package _global_
# A contract for agents whose projects suffer from the population's variance.
_target_: stackelberg_mfg.models.Contract
gamma: 0.5
beta1: 0.0
beta2: 0.0
a: 0.4
k: 1.0

T: 2.0
dt: 0.02
sigma: 1.0
rho: 0.0
x0: 1.0
x0_std: 0.0
payment: true
kappa: 0.0
