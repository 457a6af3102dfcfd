# @package _global_
# The paper's systemic risk experiment in three dimensions, where defaults cost the regulator 50.
defaults:
  - override /model: systemic_risk_3d
  - override /solver: penalty
  - override /penalty: ramp

gamma: 50.0
penalty_curvature: true
penalty_optimizer: gauss_newton
nu: 4000.0
N: 1536
steps: 40
knots: 10
