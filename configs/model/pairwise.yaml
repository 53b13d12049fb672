# @package _global_
model:
  _target_: scorematch.PairwiseEnergy
  penalty: [0.1, 0.3, 0.9] # one is chosen on the validation rows
  bumps: 12
  features: 4
trainer:
  max_steps: 1500
  gradient_clip_val: 1.0
