"""Losses, penalty schedules and the updates that train a strategy. Knows no particular game."""
