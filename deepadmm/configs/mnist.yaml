# Three layers that classify MNIST. mnist.npz holds the 60,000 training digits as "signals", of
# shape (60000, 1, 28, 28) in [0, 1], and their "labels".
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
    # Left to learn, α falls towards zero on clean digits, which switches the iterations off.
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
