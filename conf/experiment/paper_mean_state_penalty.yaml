# @package _global_
# The paper's contract experiment 2, by its penalty method. The payment reads the whole path.
defaults:
  - override /model: contract_mean_state
  - override /solver: penalty
  - override /penalty: ramp
  - override /network: lstm

penalty_curvature: true
penalty_optimizer: gauss_newton
nu: 500.0
N: 512
steps: 18
depth: 1
knots: 10
width: 3
