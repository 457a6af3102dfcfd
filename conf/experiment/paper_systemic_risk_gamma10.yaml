# @package _global_
# The paper's systemic risk experiment, where defaults cost the regulator 10.
defaults:
  - override /model: systemic_risk
  - override /solver: penalty

gamma: 10.0
N: 512
steps: 500
