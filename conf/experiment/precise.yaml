# @package _global_
# More agents and a tighter stopping rule, for any model.
N: 8192
tolerance: 0.0005
