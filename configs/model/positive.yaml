# For domain=positive and domain=simplex.
_target_: scorematch.PositiveEnergy
hidden: [64, 64, 64]
activation: silu
