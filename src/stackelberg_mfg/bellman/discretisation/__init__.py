"""Which nodes a game gets, and how a grid follows its agents."""
