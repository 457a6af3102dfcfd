# @package _global_
# Dynamic programming on tables: finite games, and diffusions in one or two dimensions.
solver: bellman
