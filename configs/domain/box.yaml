# @package _global_
# Each column lies between two bounds.
defaults:
  - override /model: bounded

domain:
  _target_: scorematch.Box
  low: ??? # one number, or one a column as [0,-1]; -inf for none
  high: ???
  power: 2.0 # a coordinate has the weight min(distance to its nearer bound, cap) ** power
  cap: null
