# Trains a small denoiser for σ = 25 on the photographs that come with scikit-image.
model:
  objective: restore
  learning_rate: 0.03
  scalar_learning_rate: 0.08
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0}
    iterations: 6
    rho: 4.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation]
    untied: [threshold, rho, relaxation]
data:
  source: photographs
  batch_size: 8
  workers: auto
  crop: 48
  degradation: {sigma: 25}
trainer:
  max_steps: 1000
  val_check_interval: 100
