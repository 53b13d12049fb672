# For domain=sphere.
_target_: scorematch.SphereEnergy
hidden: [64, 64, 64]
activation: silu
