# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper

noise_bound: 0.005
search:
  n_trials: 1000
  # Enough to use up the trials, and few enough to get deep within them.
  restarts: 3
  relative_tolerance: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      search: sdrr,grid,tpe,random
      seed: range(5)
