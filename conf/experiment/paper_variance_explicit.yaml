# @package _global_
# The paper's contract experiment 1, by its special case. Agents interact through the variance of the states.
defaults:
  - override /model: contract_variance
  - override /solver: explicit_payment
