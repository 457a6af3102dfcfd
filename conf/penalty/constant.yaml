# @package _global_
# nu stays where it starts.
penalty: constant
