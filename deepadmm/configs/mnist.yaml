# Trains three layers to classify MNIST. mnist.npz must hold the 60,000 training digits as
# "signals", with shape (60000, 1, 28, 28) and values in [0, 1], and their classes as "labels".
model:
  objective: classify
  learning_rate: 0.005
  scalar_learning_rate: 0.02
  weight_decay: 0.15
  dropout: 0.4
  network:
    layers:
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: auto, density: 0.25}
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: auto, density: 0.35}
      - {atoms: 256, threshold: auto, density: 0.4}
    start: forward
    iterations: 1
    shrinkage: relu
    rho: 2.0
    relaxation: 1.0
    # α is fixed. If it is learned on clean digits, it falls towards 0 and disables the iterations.
    learn: [dictionary, threshold, mu]
data:
  source: mnist.npz
  key: signals
  labels: mnist.npz
  labels_key: labels
  batch_size: 128
  validation: 5000
trainer:
  max_steps: 3900
  val_check_interval: 1300
