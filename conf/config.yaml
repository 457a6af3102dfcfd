# Later entries win, and the command line wins over all. docs/reference.md explains each key.
defaults:
  - _self_
  - solver: auto
  - network: feedforward
  - penalty: constant
  - logger: csv
  - model: systemic_risk
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# null lets the library choose for the game at hand.
N: null
populations: null
steps: null
seed: 0
nu: 10.0
width: null
precision: 32
accelerator: cpu

# Read by every solver but `penalty`.
knots: 20
tolerance: 0.007

# Read by solver=penalty alone.
depth: 2
learning_rate: 0.01
penalty_function: quadratic
penalty_threshold: 1.0
nu_growth: 2.0
nu_every: 100
nu_max: 1000.0

# policy is t, unless the game names its own default.
# Settings such as initial_policy and unique_equilibrium are not listed, so that a game's own parameter of the
# same name keeps its meaning.

# How the run uses the machine.
threads: null
shards: 1
checkpoint_seconds: 5

hydra:
  job:
    name: smfg
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-sweep
  output_subdir: null
