# @package _global_
# The class search alone, as published, on the data as it is.
refine:
  enabled: false
treat:
  bad_values: false
  held_outputs: false
  gaps: false
  dead_time: false
  few_moves: false
  feedback: false
