"""The best control of a game that has no `minimiser`, from H as a formula in the control."""
