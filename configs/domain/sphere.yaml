# @package _global_
# Each row is a unit vector.
defaults:
  - override /model: sphere

domain:
  _target_: scorematch.Sphere
