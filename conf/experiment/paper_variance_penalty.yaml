# @package _global_
# The paper's contract experiment 1, by its penalty method. The payment reads X_T alone.
defaults:
  - override /model: contract_variance
  - override /solver: penalty
  - override /network: feedforward

N: 512
steps: 500
