# @package _global_
# A small diffusion model for anomaly_score, which judges a row at every noise level. Add data.path=FILE.
defaults:
  - override /data: file
  - override /model: diffusion
  - override /loss: multiscale

diffusion:
  enabled: true
model:
  hidden: [128, 128]
  sigma_min: 0.02
  sigma_max: 10.0
loss:
  coupling: 0.0
data:
  batch_size: 128
trainer:
  max_steps: 1200
callbacks:
  average_decay: 0.99
