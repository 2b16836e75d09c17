# Two layers that fill in the missing half of an image's pixels.
model:
  objective: restore
  learning_rate: 0.02
  scalar_learning_rate: 0.05
  network:
    layers:
      - {atoms: 32, kernel_size: [8, 8], stride: 2, threshold: 0.02}
      - {atoms: 48, kernel_size: [1, 1], threshold: 0.02, mu: 0.5}
    iterations: 10
    rho: 1.0
    relaxation: 1.5
    learn: [dictionary, threshold, rho, relaxation, mu]
    untied: [threshold, rho, relaxation]
data:
  source: photographs
  batch_size: 8
  crop: 32
  degradation: {measurement: mask, keep: 0.5}
trainer:
  max_steps: 600
  val_check_interval: 100
