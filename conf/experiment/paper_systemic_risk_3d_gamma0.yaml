# @package _global_
# The paper's systemic risk experiment in three dimensions, where defaults cost the regulator nothing.
defaults:
  - override /model: systemic_risk_3d
  - override /solver: penalty
  - override /penalty: ramp

gamma: 0.0
penalty_curvature: true
penalty_optimizer: gauss_newton
nu: 1000.0
N: 1536
steps: 36
knots: 10
