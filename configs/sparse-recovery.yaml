# Sixteen iterations that recover a sparse x from the 250 measurements Ax, without noise.
model:
  objective: codes
  loss: log_mean
  learning_rate: 0.03
  network:
    layers:
      - {atoms: 500, init: planted, threshold: 0.1, per_atom: false}
    iterations: 16
    rho: 0.3
    relaxation: 1.5
    shrinkage: firm
    learn: [threshold, rho, relaxation, dual_gain]
    untied: [threshold, rho, relaxation, dual_gain]
data:
  source: synthetic
  synthetic: {signal_size: 250, atoms: 500, density: 0.1}
  batch_size: 64
  validation: 5000
trainer:
  max_steps: 1000
  val_check_interval: 250
