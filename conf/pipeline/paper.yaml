# @package _global_
# The class search alone, as published.
refine:
  enabled: false
