# The pretrained JPEG model, for quality 5 to 100. Set data.source to a folder of images that were
# never JPEGs of their present size.
model:
  objective: restore
  loss: log_mean
  start_from: denoise
  optimizer: soap
  learning_rate: 0.01
  scalar_learning_rate: 0.01
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0}
    shrinkage: Context(32, depth=2)
    iterations: 6
    rho: 4.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation, dual_gain]
    untied: [threshold, relaxation, dual_gain]
data:
  source: train400
  batch_size: 6
  crop: 64
  degradation: {measurement: jpeg, quality: [5, 100]}
trainer:
  max_steps: 3000
  val_check_interval: 500
