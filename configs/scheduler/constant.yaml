# @package _global_
# Warm-up, then a constant rate.
trainer:
  schedule: constant
