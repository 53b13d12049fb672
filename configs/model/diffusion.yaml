# @package _global_
# Kernels and a network, trained at every noise level. It is the default on the sphere, on the torus, and with
# conditions and at least 2,000 rows.

# A null takes the default for the run's domain.
model:
  _target_: scorematch.DiffusionEnergy
  hidden: null
  activation: silu
  kernels: null
  sigma_min: null
  sigma_max: null
  levels: 64
optimizer:
  lr: 0.004
  weight_decay: auto
trainer:
  max_steps: 4000
  gradient_clip_val: 2.0
callbacks:
  average_decay: 0.998
