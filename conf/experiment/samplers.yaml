# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper

search:
  n_trials: 500
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: wh_paper,tanks,ced
      search: sdrr,grid,tpe,random
      seed: range(8)
