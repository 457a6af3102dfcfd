# @package _global_
# A producer prices energy and its variance.
_target_: stackelberg_mfg.models.DemandResponse
k: 1.0
ease: 2.0
comfort: 1.0
closing: 1.0
usual: 1.5
impact: 0.5
peak: 4.0
balancing: 2.0
r_energy: 0.5
r_variance: 0.05

T: 2.0
dt: 0.1
sigma: 0.8
rho: 0.0
x0: 1.0
x0_std: 0.2
payment: false
kappa: 0.0
