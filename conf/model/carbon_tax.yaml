# @package _global_
# Power producers face a tax on pollution and a fine for missing demand.
_target_: stackelberg_mfg.models.CarbonTax
efficiency: 1.0
renewable: 0.5
season: 3.0
theta: 1.0
dirt: 0.8
sigma_sun: 0.6
sigma_emission: 0.2
output0: 1.0
emission0: 0.5
k: 0.2
fuel_price: 0.5
price: 1.0
impact: 0.5
demand: 1.5
swing: 0.3
damage: 3.0
revenue: 0.2
shortage: 6.0
tax_cost: 1.0
fine_cost: 0.05

T: 2.0
dt: 0.1
rho: 0.0
x0_std: 0.0
payment: false
kappa: 0.0
policy: constant
