# @package _global_
# Walkers crowd a square, and the city sets a toll on it.
_target_: stackelberg_mfg.models.CongestionToll
attraction: 2.0
crowding: 1.0
bandwidth: 0.2
reach: 0.4
nuisance: 2.0
r: 0.1
lam_max: 5.0

T: 2.0
dt: 0.125
sigma: 0.5
rho: 0.0
x0: -1.0
x0_std: 0.3
payment: false
kappa: 0.0
