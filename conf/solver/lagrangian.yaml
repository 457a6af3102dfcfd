# @package _global_
# The penalized loss with a multiplier: right without tuning nu.
solver: lagrangian
