defaults:
  - override /pipeline: refined

name: ced
