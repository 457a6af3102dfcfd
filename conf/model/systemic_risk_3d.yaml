# @package _global_
# Systemic risk with reserves in three currencies.
defaults:
  - systemic_risk
  - _self_

gamma: 50.0
a: [1.0, 0.5, 1.5]
c: [1.0, 1.0, 1.0]
epsilon: [1.0, 1.0, 1.0]
lambda_aim: [0.5, 0.3, 0.7]
weights: [1.0, 1.0, 1.0]
x0: 0.5
