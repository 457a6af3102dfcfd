"""The population's equilibrium under one policy, and its adjoint."""
