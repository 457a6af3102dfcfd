# @package _global_
# The paper's contract experiment 3, by its penalty method. The payment reads X_T alone.
defaults:
  - override /model: contract_mean_control
  - override /solver: penalty
  - override /network: feedforward

N: 512
steps: 500
