# @package _global_
# A convolutional energy on 8 x 8 digits, trained at every noise level.
defaults:
  - override /data: digits
  - override /loss: multiscale
  - override /model: conv

data:
  batch_size: 128
model:
  levels: 32
  sigma_min: 0.05
  sigma_max: 30.0
diffusion:
  max_weight: 10.0
loss:
  antithetic: false
  coupling: 0.0
optimizer:
  lr: 0.004
trainer:
  max_steps: 3000
  warmup_steps: 150
  gradient_clip_val: 1.0
callbacks:
  average_decay: 0.995
  figures: 3
