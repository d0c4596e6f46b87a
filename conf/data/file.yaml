defaults:
  - override /pipeline: refined

name: file
