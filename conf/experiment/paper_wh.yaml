# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper

noise_bound: 0.005
search:
  restarts: 24
  relative_tolerance: false
  break_ties: false
report:
  tables: wh
