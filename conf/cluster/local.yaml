# @package _global_
# The SLURM sweep's launcher on this machine, to try a sweep out. Its jobs all start at once.
defaults:
  - override /hydra/launcher: submitit_local

n_jobs: 1
