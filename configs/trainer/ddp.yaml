strategy: ddp
devices: 2 # processes on each node; torchrun sets its own
