"""Agents with finitely many states who cooperate, or who are few."""
