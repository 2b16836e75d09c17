# The pretrained MRI model. Set data.source to a folder of magnitude images.
model:
  objective: restore
  loss: log_mean
  margin: 3
  optimizer: soap
  turns: true
  learning_rate: 0.008
  scalar_learning_rate: 0.015
  context_learning_rate: 0.003
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0, init: smooth}
    shrinkage: Context(32, depth=1)
    iterations: 20
    rho: 7.0
    relaxation: 1.0
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: mri
  batch_size: 2
  crop: 96
  degradation: {measurement: mri, sigma: [0, 8]}
trainer:
  max_steps: 6000
  val_check_interval: 1000
