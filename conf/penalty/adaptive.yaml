# @package _global_
# As geometric, but only if the residual has not halved since the period before.
penalty: adaptive
