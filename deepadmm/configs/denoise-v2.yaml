# The first training stage of the pretrained model denoise-v2, which is also called denoise. It
# handles grey images with σ from 5 to 55. Set data.source to a folder of photographs.
model:
  objective: restore
  loss: log_mean
  sigma_power: 1.2
  margin: 4
  optimizer: soap
  turns: true
  learning_rate: 0.008
  scalar_learning_rate: 0.008
  context_learning_rate: 0.003
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0, init: smooth}
    shrinkage: Context(32)
    iterations: 6
    rho: 7.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation, dual_gain]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  batch_size: 8
  workers: auto
  crop: 64
  degradation: {sigma: [5, 55]}
trainer:
  max_steps: 15000
  val_check_interval: 1000
