# @package _global_
# All of R^d.
domain: null
