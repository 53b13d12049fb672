# For domain=torus.
_target_: scorematch.TorusEnergy
hidden: [64, 64, 64]
activation: silu
