defaults:
  - override /pipeline: refined

name: wh
