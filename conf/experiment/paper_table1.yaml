# @package _global_
search:
  restarts: 24
  relative_tolerance: false
  break_ties: false
report:
  tables: table1
  unknown_reservoir: true
