# The first training stage of the pretrained model denoise-v1, for σ from 5 to 55. Set data.source
# to a folder of photographs.
model:
  objective: restore
  learning_rate: 0.02
  scalar_learning_rate: 0.04
  network:
    layers:
      - {atoms: 128, kernel_size: [8, 8], stride: 2, threshold: 0.7}
    iterations: 16
    rho: 6.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation]
    untied: [dictionary, threshold, rho, relaxation]
data:
  source: train400
  batch_size: 8
  workers: auto
  crop: 48
  degradation: {sigma: [5, 55]}
trainer:
  max_steps: 12000
  val_check_interval: 500
