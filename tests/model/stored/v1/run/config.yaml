format_version: 1
seed: 0
denoise_sigma: null
data:
  exclude: null
  source: faithful
  batch_size: 256
  val_fraction: 0.15
  test_fraction: 0.15
  noise: 0.05
  columns: null
preprocessing:
  method: auto
  whiten: false
  dequantize: true
  log: []
  logit: null
model:
  hidden:
  - 4
  - 4
  activation: silu
  residual: false
  _target_: scorematch.MLPEnergy
  dim: 2
loss:
  rule: hyvarinen
  log_weight: 0.0
  compile: false
trace:
  method: exact
optimizer:
  _target_: torch.optim.AdamW
  lr: 0.003
  weight_decay: 0.0
  fused: true
trainer:
  max_steps: 20
  max_epochs: null
  val_check_interval: auto
  log_every_n_steps: 20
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
callbacks:
  patience: 10
  tolerance: 0.0
  significance: 0.0
  average_decay: 0.99
  figures: 0
