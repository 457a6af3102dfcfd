# @package _global_
# The paper's method: the principal's cost plus nu times a penalty, with Adam.
solver: penalty
