# @package _global_
# The paper's contract experiment 3, by its special case. Agents interact through the mean control.
defaults:
  - override /model: contract_mean_control
  - override /solver: explicit_payment
