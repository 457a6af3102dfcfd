# @package _global_
# Farmers pump from one aquifer, and an authority prices the water.
_target_: groundwater.Groundwater
k: 0.5
wear: 0.5
price: 3.0
crowding: 2.0
damage: 12.0
r: 0.4

T: 2.0
dt: 0.02
sigma: 0.5
x0: 0.0
x0_std: 0.4
