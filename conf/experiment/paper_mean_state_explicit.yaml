# @package _global_
# The paper's contract experiment 2, by its special case. Agents interact through the mean state.
defaults:
  - override /model: contract_mean_state
  - override /solver: explicit_payment
