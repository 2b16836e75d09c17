# Learns a dictionary from signals alone, by minimising the network's own objective. The signals
# here come from a planted dictionary. To use your own, set data.source to an array file.
model:
  objective: dictionary
  loss: mean
  learning_rate: 0.1
  network:
    layers:
      - {atoms: 64, threshold: 0.15, per_atom: false}
    iterations: 15
    rho: 0.4
    learn: [dictionary]
data:
  source: synthetic
  synthetic: {signal_size: 32, atoms: 64, density: 0.06}
  batch_size: 256
trainer:
  max_steps: 400
  val_check_interval: 100
