# @package _global_
# One SLURM job for each run. A job that is requeued at its time limit resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 3
    array_parallelism: 16
