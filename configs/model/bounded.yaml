# For domain=box, domain=polygon and domain=region.
_target_: scorematch.BoundedEnergy
hidden: [64, 64, 64]
activation: silu
