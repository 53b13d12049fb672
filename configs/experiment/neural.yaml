# @package _global_
# Score matching alone: no EM and no likelihood. Add data.path=FILE.
defaults:
  - override /data: file
  - override /model: stack

model:
  include: [experts, mixture_net]
data:
  noise: 0.05
trainer:
  max_steps: 4000
