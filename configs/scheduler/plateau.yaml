_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.3
patience: 2 # in validations
threshold_mode: abs # a relative threshold suits only positive losses
