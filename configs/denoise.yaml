defaults:
  - _self_
  - trace: hutchinson
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  path: ???
sigma: null
noise: gaussian
gain: 1.0
offset: 0.0
stack: false
output: null
steps: null
patch: null
width: 16
dilations: [1, 2, 3]
learning_rate: 0.006
seed: 0

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-denoise removes Gaussian noise or photon noise from one image or stack, with an energy
      that it fits to that image alone. Beside the output it writes SURE, an estimate of the error that is
      left, and a before-and-after picture.

      == Examples ==
      scorematch-denoise data.path=noisy.png
      scorematch-denoise data.path=photons.tif noise=poisson
      scorematch-denoise data.path=noisy.npy sigma=25 output=clean.npy steps=1000

      == Keys ==
      $CONFIG
