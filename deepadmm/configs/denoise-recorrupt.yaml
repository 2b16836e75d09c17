# Trains the network of denoise-quick on noisy images alone. Set data.source to their folder, or to
# a TIFF stack. The noise level is estimated, unless data.degradation.sigma gives it.
model:
  objective: recorrupt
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
  source: frames
  simulate: never
  batch_size: 8
  workers: auto
  crop: 48
trainer:
  max_steps: 1000
  val_check_interval: 100
