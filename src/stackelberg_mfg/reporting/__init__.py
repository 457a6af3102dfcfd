"""Figures, sweep reports and Weights & Biases. Importing any of it loads neither torch nor wandb."""
