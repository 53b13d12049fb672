# @package _global_
# Score-matched energies and the EM ensemble, weighted on held-out rows. Its arguments are set as +model.name=value,
# so that model._target_ alone can replace it.
model:
  _target_: scorematch.StackEnergy
trainer:
  max_steps: 1500
  gradient_clip_val: 1.0
callbacks:
  patience: 50 # each part stops by itself, and the run ends with the last
