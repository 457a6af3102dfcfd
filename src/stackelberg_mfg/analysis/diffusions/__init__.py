"""Agents of a diffusion who cooperate, or who are few."""
