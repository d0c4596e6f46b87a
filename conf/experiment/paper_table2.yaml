# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper
  - override /search: grid

noise_bound: 0.005
search:
  break_ties: false
report:
  tables: table2
