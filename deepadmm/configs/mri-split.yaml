model:
  objective: split
  loss: mean_log
  cost_floor: 1.0e-5
  optimizer: soap
  turns: true
  learning_rate: 0.01
  scalar_learning_rate: 0.02
  network:
    layers:
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: 1.0, init: smooth}
    iterations: 6
    rho: 7.0
    relaxation: 1.0
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: scans
  simulate: never
  batch_size: 1
  workers: auto
  crop: 256
  degradation: {measurement: mri}
trainer:
  max_steps: 600
  val_check_interval: 200
