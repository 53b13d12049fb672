# @package _global_
# The default model with more EM members and more steps. Add data.path=FILE.
defaults:
  - override /data: file
  - override /model: stack

model:
  members: 64
  steps: 60
trainer:
  max_steps: 3000
