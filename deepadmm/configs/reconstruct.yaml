# The pretrained model for blur, masks and enlarging. Set data.source to a folder of photographs.
model:
  objective: restore
  loss: log_mean
  optimizer: soap
  turns: true
  learning_rate: 0.008
  scalar_learning_rate: 0.008
  context_learning_rate: 0.003
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0, init: smooth}
    shrinkage: Context(32, depth=1)
    iterations: 12
    rho: 7.0
    relaxation: 1.0
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  batch_size: 3
  crop: 72
  degradation: {measurement: assorted, sigma: [0, 15]}
trainer:
  max_steps: 12000
  val_check_interval: 1000
