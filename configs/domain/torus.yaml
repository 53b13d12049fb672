# @package _global_
# Each column is an angle in radians.
defaults:
  - override /model: torus

domain:
  _target_: scorematch.Torus
