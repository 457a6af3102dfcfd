# @package _global_
# explicit_payment where the game allows it, and lagrangian otherwise.
solver: auto
