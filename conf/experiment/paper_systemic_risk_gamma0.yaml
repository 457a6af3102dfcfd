# @package _global_
# The paper's systemic risk experiment, where defaults cost the regulator nothing.
defaults:
  - override /model: systemic_risk
  - override /solver: penalty

gamma: 0.0
N: 512
steps: 500
