# The base config of the sweep on synthetic signals that have two layers. Each signal combines a few
# of 32 atoms, and each atom combines 3 of 8 parts.
model:
  objective: restore
  loss: log_mean
  learning_rate: 0.03
  scalar_learning_rate: 0.08
  network:
    layers:
      - {atoms: 32, threshold: 0.3}
    iterations: 4
    rho: 1.0
    relaxation: 1.2
    learn: [dictionary, threshold, rho, relaxation]
    untied: [threshold, rho, relaxation]
data:
  source: synthetic
  synthetic: {signal_size: 64, atoms: 32, parts: 8, density: 0.05}
  batch_size: 256
  validation: 5000
  degradation: {sigma: 0.1}
trainer:
  max_steps: 1200
  val_check_interval: 300
