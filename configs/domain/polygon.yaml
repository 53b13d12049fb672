# @package _global_
# Points in the plane that are observed only inside a polygon.
defaults:
  - override /model: bounded

domain:
  _target_: scorematch.Polygon
  vertices: ??? # as [[0,0],[4,0],[0,3]], or a file of two columns
  power: 1.0 # a row has the weight min(distance to the boundary, cap) ** power
  cap: null
