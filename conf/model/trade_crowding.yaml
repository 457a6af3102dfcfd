# @package _global_
# Two types of trader unwind their inventories, and a regulator sets a fee on sales.
_target_: stackelberg_mfg.models.TradeCrowding
shares: [0.3, 0.7]
inventory: [2.0, 1.0]
aversion: [4.0, 0.25]
k: 0.25
impact: 1.0
closing: 2.0
stress: 2.0
leftover: 4.0
r: 0.5

T: 1.0
dt: 0.04
sigma: 0.0
rho: 0.0
x0_std: 0.0
payment: false
kappa: 0.0
