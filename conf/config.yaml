# `schema` types every key and gives its default: `narxsearch --cfg job` lists them.
defaults:
  - schema
  - _self_
  - search: sdrr
  - family: esn
  - training: scenario
  - tracking: mlflow
  - pipeline: paper
  - data: synthetic
  - experiment: null
  - cluster: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    name: narxsearch
  run:
    dir: .
  sweep:
    dir: ${output_dir}
  callbacks:
    summary:
      _target_: narxsearch.cli.sweep_summary.SweepSummary
