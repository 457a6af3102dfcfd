# @package _global_
# One network for each time step, as in the paper's theory.
network: per_step
