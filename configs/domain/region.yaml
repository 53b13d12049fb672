# @package _global_
# The rows where a function of your own is not negative.
defaults:
  - override /model: bounded

domain:
  _target_: scorematch.Region
  distance:
    _target_: pkgutil.resolve_name
    name: ??? # a dotted path such as my_file.distance, from (B, d) to (B,)
  power: 1.0 # a row has the weight min(distance, cap) ** power
  cap: null
