# @package _global_
defaults:
  - override /pipeline: refined

data:
  name: wh_paper
