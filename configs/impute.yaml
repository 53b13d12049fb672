defaults:
  - _self_
  - scorematch_reader@data
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ???
output: imputed.csv
draws: null
rounded: false
seed: 0
trust: false

data:
  path: ???
  exclude: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-impute writes a table back with its gaps filled. Its other cells, ids and text stay as they are.

      == Examples ==
      scorematch-impute run=runs/a data.path=gaps.csv output=filled.csv
      scorematch-impute run=runs/a data.path=gaps.csv output=filled.csv draws=20 rounded=true

      == Keys ==
      $CONFIG
