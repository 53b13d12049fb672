# The rate and the weight decay are in train.yaml, where a model's recipe can change them.
_target_: torch.optim.AdamW
fused: auto # true where the class and the precision allow it
