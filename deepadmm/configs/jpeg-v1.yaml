# The first training stage of the pretrained model jpeg-v1, for quality 10 to 50. Set data.source to
# a folder of photographs.
model:
  objective: restore
  learning_rate: 0.02
  scalar_learning_rate: 0.04
  network:
    layers:
      - {atoms: 96, kernel_size: [8, 8], stride: 2, threshold: 0.5}
    iterations: 12
    rho: 4.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation]
    untied: [dictionary, threshold, rho, relaxation]
data:
  source: train400
  batch_size: 8
  workers: auto
  crop: 48
  degradation: {measurement: jpeg, quality: [10, 50]}
trainer:
  max_steps: 5000
  val_check_interval: 500
