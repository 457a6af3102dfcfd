# @package _global_
# The weight rises from 10 to nu over the first half of the steps, and stays there.
penalty: ramp
