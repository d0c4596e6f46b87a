# @package _global_
# A short class search, then refinement of all weights. NarxSearch() has the same settings.
defaults:
  - override /training: gauss_newton

search:
  feedthrough: auto
  restarts: 2
  ranges:
    n_units: [0, 8]
    leak_rate: [0.1, 1.0]
  stopping:
    max_iterations: 14
    tolerance: 1e-14
    prune_tolerance: 0.02
    patience: 2
refine:
  enabled: true
