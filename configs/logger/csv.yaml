tensorboard: false
csv: true
