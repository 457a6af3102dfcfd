# @package _global_
# Banks borrow and lend; a regulator sets the incentive to do so, and dislikes defaults.
_target_: stackelberg_mfg.models.SystemicRisk
gamma: 10.0
a: 1.0
c: 1.0
epsilon: 1.0
lambda_aim: 0.5
weights: 1.0
D: -0.001

T: 2.0
dt: 0.02
sigma: 1.0
rho: 0.0
x0: 1.0
x0_std: 0.0
payment: false
kappa: 0.0
