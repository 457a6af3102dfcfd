# @package _global_
# Producers build polluting capacity; a regulator taxes it.
_target_: stackelberg_mfg.models.EmissionsTax
delta: 0.2
k: 1.0
price: 3.0
impact: 1.0
q: 0.5
damage: 2.0
r: 1.0

T: 2.0
dt: 0.02
sigma: 0.3
rho: 0.0
x0: 1.0
x0_std: 0.2
payment: false
kappa: 0.0
