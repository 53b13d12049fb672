format_version: 2
seed: 0
denoise_sigma: null
data:
  exclude: null
  source: faithful
  batch_size: 32
  val_fraction: 0.15
  test_fraction: 0.15
  noise: auto
  columns: null
  given:
  - waiting
  categorical: null
  weights: null
  num_workers: 0
  in_memory: false
preprocessing:
  method: auto
  whiten: false
  dequantize: true
  drop_wild: true
  log: []
  logit: null
model:
  _target_: scorematch.ConditionalEnergy
  energy:
    hidden:
    - 4
    - 4
    activation: silu
    residual: false
    _target_: scorematch.MLPEnergy
    dim: 2
  given_dim: 1
domain: null
loss:
  rule: hyvarinen
  log_weight: 0.0
  compile: false
trace:
  method: exact
optimizer:
  lr: 0.003
  weight_decay: 0.0
  _target_: torch.optim.AdamW
  fused: auto
scheduler: {}
trainer:
  max_steps: 30
  max_epochs: null
  val_check_interval: 10
  log_every_n_steps: 10
  schedule: cosine
  warmup_steps: 2
  gradient_clip_val: 10.0
  precision: 32-true
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  enable_progress_bar: false
logger:
  tensorboard: false
  csv: false
callbacks:
  patience: 10
  tolerance: 0.0
  significance: 0.0
  average_decay: 0.99
  figures: 0
