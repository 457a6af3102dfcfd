"""Optimisation on plain vectors: nothing here knows what a game is."""
