# @package _global_
# A toll at a crowded bar on a ring of places, in discrete time.
_target_: stackelberg_mfg.models.BeachBar
places: 20
bar: 10
slip: 0.1
distance_cost: 0.3
move_cost: 0.2
crowding: 1.0
nuisance: 20.0
max_toll: 3.0

horizon: 15
entropy: 0.0
payment: false
kappa: 0.0
policy: constant
