"""Function approximators. They know no game."""
