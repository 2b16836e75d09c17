# The pretrained model for blur, masks and enlarging. Set data.source to a folder of photographs.
model:
  objective: restore
  loss: log_mean
  margin: 4
  start_from: denoise
  optimizer: soap
  turns: true
  learning_rate: 0.005
  scalar_learning_rate: 0.015
  context_learning_rate: 0.002
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2}
    shrinkage: Context(32)
    iterations: 9
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  batch_size: 4
  crop: 60
  degradation: {measurement: assorted, sigma: [0, 15]}
trainer:
  max_steps: 12000
  val_check_interval: 1000
