# @package _global_
# A sweep with one SLURM job for each search. Needs the `cluster` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 8
    mem_gb: 8
    timeout_min: 240
    # A job that runs out of time is queued again, and resumes.
    max_num_timeout: 3
