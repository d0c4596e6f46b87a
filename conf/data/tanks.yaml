defaults:
  - override /pipeline: refined

name: tanks
