# @package _global_
# Maximises the validation score over overrides such as 'model.lr=tag(log,interval(0.001,0.1))'.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    storage: null  # this Optuna's SQLite storage fails with SQLAlchemy 2; finished runs are the record
    sampler:
      seed: 0  # a repeated search proposes the same runs, and skips those that finished
