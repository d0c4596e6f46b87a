# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper

noise_bound: 0.005
search:
  restarts: 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      family: esn,polynomial
      seed: range(6)
