defaults:
  - _self_
  - scorematch_reader@data
  - loss: hyvarinen
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ???
output: null
log_prob: auto
trust: false

data:
  path: ???
  given: null
  weights: null
  exclude: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-evaluate scores a file under a fitted model. Columns are matched by name.

      == Examples ==
      scorematch-evaluate run=runs/a data.path=new.csv                     means with standard errors
      scorematch-evaluate run=runs/a data.path=new.csv output=scores.csv   each row's energy, loss and anomaly p-value
      scorematch-evaluate run=runs/a data.path=new.csv log_prob=true       log-likelihood too
      scorematch-evaluate run=runs/a data.path=new.csv loss=logcosh        another loss
      scorematch-evaluate run=runs/a data.path=new.csv data.weights=count  weighted means
      scorematch-evaluate run=runs/a data.path=new.csv loss=custom loss._target_=my_file.MyLoss \
          +loss.name=value                                                 a loss of your own

      == Keys ==
      $CONFIG
