defaults:
  - override /pipeline: refined

name: silverbox
