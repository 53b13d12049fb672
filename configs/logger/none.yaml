tensorboard: false
csv: false
