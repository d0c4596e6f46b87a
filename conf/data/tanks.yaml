# @package _global_
defaults:
  - override /pipeline: refined

data:
  name: tanks
