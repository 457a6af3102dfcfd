"""From the shell to a run folder: Hydra, signals, checkpoints and sweeps."""
