# @package _global_
# Functions of the time and the present state.
network: feedforward
