# @package _global_
# A contract for agents with exponential utility.
_target_: stackelberg_mfg.models.CaraContract
a: 0.4
beta1: 0.25
beta2: 0.5
k: 1.0
risk_aversion: 2.0
reserve: 0.2

T: 1.0
dt: 0.05
sigma: 0.8
rho: 0.0
x0: 1.0
x0_std: 0.0
payment: true
