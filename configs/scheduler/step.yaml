_target_: torch.optim.lr_scheduler.StepLR
step_size: 500 # in steps
gamma: 0.3
