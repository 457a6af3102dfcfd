# @package _global_
# The paper's systemic risk experiment, where defaults cost the regulator 10.
defaults:
  - override /model: systemic_risk
  - override /solver: penalty
  - override /penalty: ramp

gamma: 10.0
penalty_curvature: true
penalty_optimizer: gauss_newton
nu: 1000.0
N: 2048
steps: 44
knots: 14
