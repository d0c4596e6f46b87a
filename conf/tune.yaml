# The config of `narxsearch tune`. `narxsearch tune model.json --cfg job` lists its keys.
defaults:
  - tune_schema
  - _self_
  - tracking: mlflow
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
      _target_: narxsearch.cli.tune.DesignsSummary
