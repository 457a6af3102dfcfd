# @package _global_
# The paper's algorithm as it is written, for any model, at the budget that `smfg paper` gives it.
defaults:
  - override /solver: penalty

steps: 500
