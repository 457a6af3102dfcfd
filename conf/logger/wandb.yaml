# @package _global_
# Weights & Biases, beside metrics.csv. A key left null is taken from W&B's variable, such as WANDB_NAME.
logger: wandb
wandb:
  project: ${oc.env:WANDB_PROJECT,stackelberg-mfg}
  entity: null
  group: null
  name: null
  tags: null
  mode: null
