defaults:
  - _self_
  - loss: hyvarinen
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ??? # a run folder or a model.pt
output: null
log_prob: auto # auto: where it is exact, or in one or two dimensions
trust: false # whether the model file may import the class that it names

data:
  path: ???
  given: null # the conditions' columns, where their names are not the model's
  weights: null # a column that weighs the rows in the means
  exclude: null # extra columns of a file without a header
  separator: null
  decimal: null
  thousands: null
  encoding: null
  header: null
  skip_rows: null
  sheet: null
  key: null
  missing: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-evaluate scores a file under a fitted model. Columns are matched by name.

      == Examples ==
      scorematch-evaluate run=runs/a data.path=new.csv                     means with standard errors
      scorematch-evaluate run=runs/a data.path=new.csv output=scores.csv   each row's energy, score and ids
      scorematch-evaluate run=runs/a data.path=new.csv log_prob=true       log-likelihood too
      scorematch-evaluate run=runs/a data.path=new.csv loss=logcosh        another rule
      scorematch-evaluate run=runs/a data.path=new.csv data.weights=count  weighted means

      == Keys ==
      $CONFIG
