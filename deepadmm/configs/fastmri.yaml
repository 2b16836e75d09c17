# Trains the network of mri on measured k-space. Set data.source to a folder of fastMRI volumes.
model:
  objective: restore
  loss: mean_log
  cost_floor: 1.0e-5
  optimizer: soap
  turns: true
  learning_rate: 0.003
  scalar_learning_rate: 0.003
  context_learning_rate: 0.0015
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
  source: multicoil_train
  batch_size: 2
  workers: auto
  crop: 96
  degradation: {measurement: mri, lines: random, acceleration: 4}
trainer:
  max_steps: 6900
  val_check_interval: 500
