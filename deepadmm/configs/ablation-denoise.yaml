# The base config of the sweeps on images. This small denoiser converges in half a minute on one
# core.
model:
  objective: restore
  learning_rate: 0.15
  scalar_learning_rate: 0.08
  network:
    layers:
      - {atoms: 24, kernel_size: [6, 6], stride: 2, threshold: 1.0}
    iterations: 4
    rho: 4.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation]
    untied: [threshold, rho, relaxation]
data:
  source: photographs-extended
  batch_size: 8
  crop: 32
  degradation: {sigma: 25}
trainer:
  max_steps: 600
  val_check_interval: 150
