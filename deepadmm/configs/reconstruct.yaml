# Trains the pretrained model reconstruct, for deblurring, inpainting and super-resolution. Set
# data.source to a folder of photographs.
model:
  objective: restore
  loss: mean_log
  cost_floor: 3.0e-5
  optimizer: soap
  turns: true
  learning_rate: 0.004
  scalar_learning_rate: 0.004
  context_learning_rate: 0.0015
  weight_decay: 0.04
  network:
    layers:
      - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 1.0, init: smooth}
    shrinkage: Context(32, depth=1)
    iterations: 16
    rho: 7.0
    relaxation: 1.0
    smooth: 30.0
    learn: [dictionary, threshold, rho, relaxation, dual_gain, smooth]
    untied: [threshold, relaxation, dual_gain]
data:
  source: cbsd432
  batch_size: 4
  workers: auto
  crop: 72
  zoom_out: 2.5
  degradation: {measurement: assorted, sigma: [0, 15]}
trainer:
  max_steps: 27000
  val_check_interval: 1000
