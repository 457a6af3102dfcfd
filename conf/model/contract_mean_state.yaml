# @package _global_
# A contract for agents whose projects gain from the mean project.
defaults:
  - contract_variance
  - _self_

gamma: 0.0
beta1: 0.25
