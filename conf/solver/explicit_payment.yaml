# @package _global_
# The paper's special case: the payment is read off the agents' value.
solver: explicit_payment
