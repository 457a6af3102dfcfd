# @package _global_
# Two types of firm trade green certificates, and a regulator sets the fine on a shortfall.
_target_: stackelberg_mfg.models.GreenCertificates
share: [0.25, 0.75]
baseline: [0.2, 0.5]
zeta: [1.75, 1.25]
gamma: [1.25, 1.75]
quota: 0.9
benefit: 0.3
burden: 0.5
lam_max: 2.0

T: 1.0
dt: 0.1
sigma: [0.1, 0.15]
rho: 0.0
x0: [0.6, 0.2]
x0_std: 0.1
payment: false
kappa: 0.0
