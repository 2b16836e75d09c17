# The pretrained model for camera noise. Set data.source to a folder of photographs.
model:
  objective: restore
  loss: log_mean
  sigma_power: 1.2
  start_from: denoise-colour
  optimizer: soap
  learning_rate: 0.006
  scalar_learning_rate: 0.006
  network:
    layers:
      - {atoms: 96, kernel_size: [6, 6], stride: 2, threshold: 1.0}
    shrinkage: Context(32, depth=2)
    iterations: 6
    rho: 4.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation, dual_gain]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  channels: 3
  batch_size: 6
  crop: 64
  degradation: {sigma: [2.5, 30], camera: true}
trainer:
  max_steps: 4000
  val_check_interval: 500
