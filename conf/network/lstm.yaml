# @package _global_
# Functions of an agent's own path so far.
network: lstm
