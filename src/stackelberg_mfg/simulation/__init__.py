"""Noise, the population and its statistics, and the rollouts. Knows no particular game."""
