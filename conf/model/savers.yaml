# @package _global_
# A wealth tax on households who cannot borrow.
_target_: stackelberg_mfg.models.Savers
sigma_wealth: 0.15
x0_spread: 0.8
capital_share: 0.35
depreciation: 0.1
aversion: 3.0
discount: 0.2
retirement: 4.0
pension: 0.7
lam_max: 0.6

T: 4.0
dt: 0.25
sigma: 0.25
rho: 0.0
x0: 1.0
x0_std: 0.0
payment: false
kappa: 0.0
policy: constant
