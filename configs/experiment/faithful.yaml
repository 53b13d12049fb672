# @package _global_
# What `make train` runs: a network on Old Faithful, trained by Theorem 1's loss alone.
defaults:
  - override /model: mlp

data:
  noise: 0.12 # 190 rows need more than auto gives, by cross-validation without the test rows
