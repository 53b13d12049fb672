# Later entries win: the values below, then the model's recipe, then the other choices. An experiment pins them all.
defaults:
  - _self_
  - model: stack
  - data: faithful
  - loss: hyvarinen
  - trace: exact
  - optimizer: adam
  - scheduler: cosine
  - trainer: default
  - logger: tensorboard
  - callbacks: default
  - domain: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
resume: null # a run folder to continue
trust: false # whether a resumed run may import the classes that its config names
denoise_sigma: null # the data's noise level, to report SURE and write denoised.csv

data:
  given: null # the columns or keys to condition on; true for (x, c) items
  categorical: null # those of them whose numbers are classes
  weights: null # the column of row weights
  batch_size: 256 # over all processes
  val_fraction: 0.15
  test_fraction: 0.0
  noise: 0.0 # fresh Gaussian noise on each batch, in the model's coordinates; auto sizes it from the data
  num_workers: 0 # processes that read a Dataset
  in_memory: false # read a Dataset once, as a table

preprocessing:
  method: auto # standard, robust or none; auto is robust for robust rules, and none on a domain
  whiten: false
  dequantize: true
  drop_wild: true # leave out rows with a cell far beyond any tail
  log: [] # positive columns
  logit: null # bounded columns, as {name:[low,high]}

optimizer:
  lr: 0.003
  weight_decay: 0.0

trainer: # and any other argument of Lightning's Trainer
  max_steps: 2000
  max_epochs: null # replaces max_steps
  val_check_interval: auto # steps between validations and checkpoints; auto is 100, or 10 epochs if that is less
  log_every_n_steps: 10
  schedule: cosine # or constant
  warmup_steps: 50
  gradient_clip_val: 10.0
  precision: 32-true # 64-true, bf16-mixed or 16-mixed
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  enable_progress_bar: true

callbacks: # and your own, as callbacks.NAME._target_
  patience: 10 # validations after warm-up without a better score, before stopping
  tolerance: 0.0 # a later model is kept if its score is within this of the lowest
  significance: 0.0 # paired standard errors by which training must beat the starting model
  average_decay: 0.99 # of the weight average; 0 turns it off
  figures: 4 # how many times to draw during the run

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  help:
    template: |
      scorematch-train fits an energy-based model by score matching. Arguments are key=value.

      == Examples ==
      scorematch-train                                       the Old Faithful table
      scorematch-train data=file data.path=wine.csv          your own table
      scorematch-train data=file data.path=wine.csv data.exclude=[quality] preprocessing.log=[chlorides]
      scorematch-train experiment=tabular data.path=wine.csv the longer, better recipe
      scorematch-train model=mlp loss=logcosh                a network, by the rule that resists outliers
      scorematch-train model=mlp trace=hutchinson            estimated traces, for large autograd models
      scorematch-train data=file data.path=trial.csv data.given=[dose,age] data.weights=count
      scorematch-train data=file data.path=winds.csv domain=torus
      scorematch-train trainer.max_time=00:00:30:00          any argument of Lightning's Trainer
      scorematch-train model=custom model._target_=my_file.MyEnergy +model.width=64
      scorematch-train seed=1 hydra.run.dir=runs/a           choose the run's folder
      scorematch-train resume=runs/a                         continue after an interruption
      scorematch-train --multirun seed=0,1,2                 a sweep

      Then use the run with scorematch-evaluate, scorematch-sample or scorematch.load.

      == Groups: choose with group=option ==
      $APP_CONFIG_GROUPS
      == Keys: set with section.key=value ==
      Add --help after your choices to see the keys that they bring.

      $CONFIG
