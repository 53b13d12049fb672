defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ??? # a run folder or a model.pt
n: null # draws for each condition: by default 1000, or 1 for each of several
given: null # for a conditional model: {name:value,...}, a lone value, or a file with one condition a row
output: samples.csv
method: auto # exact, mala, hmc or annealed
chains: null
warmup: null
seed: 0
trust: false # whether the model file may import the class that it names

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
