# @package _global_
# A contract for agents whose projects gain from the mean effort.
defaults:
  - contract_variance
  - _self_

gamma: 0.0
beta2: 0.5
