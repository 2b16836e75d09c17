# Trains 16 iterations to recover a sparse x from 250 noiseless measurements Ax.
# To add noise, pass --data.degradation.snr=40.
model:
  objective: codes
  loss: log_mean
  learning_rate: 0.1
  network:
    layers:
      - {atoms: 500, init: planted, threshold: 0.003, per_atom: false}
    iterations: 16
    rho: 0.01
    relaxation: 1.2
    shrinkage: firm
    learn: [threshold, rho, relaxation, dual_gain]
    untied: [threshold, rho, relaxation, dual_gain]
data:
  source: synthetic
  synthetic: {signal_size: 250, atoms: 500, density: 0.1, training_density: 0.135}
  batch_size: 32
  validation: 5000
trainer:
  max_steps: 1200
  val_check_interval: 400
