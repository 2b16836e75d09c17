# Trains the pretrained model jpeg-v2, which is also called jpeg, for quality 5 to 100. It starts
# from a run of denoise-v2. Set data.source to a folder of photographs.
model:
  objective: restore
  loss: log_mean
  sigma_power: 0.7
  margin: 4
  start_from: runs/denoise-v2
  optimizer: soap
  turns: true
  learning_rate: 0.006
  scalar_learning_rate: 0.004
  context_learning_rate: 0.002
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2}
    shrinkage: Context(32)
    iterations: 6
    learn: [dictionary, threshold, rho, relaxation, dual_gain]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  batch_size: 8
  workers: auto
  crop: 64
  degradation: {measurement: jpeg, quality: [5, 100]}
trainer:
  max_steps: 8000
  val_check_interval: 1000
