defaults:
  - override /pipeline: refined

name: emps
