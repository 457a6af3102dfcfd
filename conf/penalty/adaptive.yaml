# @package _global_
# As geometric, but only when the residual has stopped falling.
penalty: adaptive
