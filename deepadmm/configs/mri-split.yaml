# Trains a small MRI network on undersampled k-space alone. Set data.source to a folder of k-space
# files. A file that is fully sampled is first undersampled, with one fixed mask for each slice.
model:
  objective: split
  loss: mean_log
  cost_floor: 1.0e-6
  optimizer: soap
  turns: true
  learning_rate: 0.01
  scalar_learning_rate: 0.02
  context_learning_rate: 0.005
  network:
    layers:
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: 1.0, init: smooth}
    shrinkage: Context(16, depth=1)
    iterations: 8
    rho: 7.0
    relaxation: 1.0
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: scans
  simulate: once
  batch_size: 2
  workers: auto
  crop: 32
  degradation: {measurement: mri}
trainer:
  max_steps: 1400
  val_check_interval: 350
