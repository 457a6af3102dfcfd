# @package _global_
# Weights & Biases, beside metrics.csv.
logger: wandb
wandb:
  project: stackelberg-mfg
  entity: null
  group: null
  name: null
  tags: []
  mode: null
