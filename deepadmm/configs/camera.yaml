# Trains the pretrained model camera, which removes camera noise. Set data.source to a folder of
# photographs.
model:
  objective: restore
  loss: log_mean
  sigma_power: 1.2
  margin: 4
  start_from: denoise-colour
  optimizer: soap
  turns: true
  learning_rate: 0.005
  scalar_learning_rate: 0.005
  context_learning_rate: 0.002
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 96, kernel_size: [8, 8], stride: 2}
    shrinkage: Context(32)
    iterations: 6
    learn: [dictionary, threshold, rho, relaxation, dual_gain]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  channels: 3
  batch_size: 6
  workers: auto
  crop: 64
  degradation: {sigma: [2.5, 30], camera: true}
trainer:
  max_steps: 3500
  val_check_interval: 500
