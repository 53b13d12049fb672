# For any Lightning logger besides, set logger.NAME._target_.
tensorboard: true
csv: false
