defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ???
n: null
given: null
output: samples.csv
method: auto
chains: null
warmup: null
rounded: false
seed: 0
trust: false

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-sample draws rows from a fitted model, and says whether the chains have mixed.

      == Examples ==
      scorematch-sample run=runs/a n=1000 output=samples.csv
      scorematch-sample run=runs/a method=mala chains=64 warmup=1000 seed=1
      scorematch-sample run=runs/a n=500 'given={dose:2.5,site:north}'
      scorematch-sample run=runs/a given=patients.csv

      == Keys ==
      $CONFIG
