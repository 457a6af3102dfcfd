# @package _global_
# Solve the equilibrium, move the policy, repeat. A cross-check.
solver: nested
