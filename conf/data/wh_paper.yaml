defaults:
  - override /pipeline: refined

name: wh_paper
