# @package _global_
defaults:
  - override /data: wh_paper
  - override /pipeline: paper
  - override /search: grid

noise_bound: 0.005
training:
  compare: [least_squares, scenario_on_validation, gauss_newton]
search:
  break_ties: false
report:
  tables: histograms
