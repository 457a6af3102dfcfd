# @package _global_
# The paper's contract experiment 2, by its penalty method. The payment reads the whole path.
defaults:
  - override /model: contract_mean_state
  - override /solver: penalty
  - override /network: lstm

N: 256
steps: 500
