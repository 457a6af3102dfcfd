# @package _global_
# The paper's systemic risk experiment in three dimensions, where defaults cost the regulator 50.
defaults:
  - override /model: systemic_risk_3d
  - override /solver: penalty

gamma: 50.0
N: 512
steps: 500
