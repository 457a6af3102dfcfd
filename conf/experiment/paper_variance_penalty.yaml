# @package _global_
# The paper's contract experiment 1, by its penalty method. The payment reads X_T alone.
defaults:
  - override /model: contract_variance
  - override /solver: penalty
  - override /penalty: ramp
  - override /network: feedforward

penalty_curvature: true
penalty_optimizer: gauss_newton
nu: 500.0
N: 512
steps: 48
knots: 10
