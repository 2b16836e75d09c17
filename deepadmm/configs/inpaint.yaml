# Trains two layers to fill in an image that has lost half of its pixels. The first layer is a small
# local transform, and the second holds wider, sparse patterns.
model:
  objective: restore
  learning_rate: 0.02
  scalar_learning_rate: 0.05
  network:
    layers:
      - {atoms: 6, kernel_size: [4, 4], stride: 2, threshold: 0.001}
      - {atoms: 48, kernel_size: [3, 3], threshold: 0.02}
    iterations: 8
    rho: 1.0
    relaxation: 1.5
    learn: [dictionary, threshold, rho, relaxation, mu]
    untied: [threshold, rho, relaxation]
data:
  source: photographs
  batch_size: 8
  workers: auto
  crop: 32
  degradation: {measurement: mask, keep: 0.5}
trainer:
  max_steps: 600
  val_check_interval: 100
