# Three layers that classify MNIST. mnist.npz holds the 60,000 training digits as "signals", of
# shape (60000, 1, 28, 28) in [0, 1], and their "labels".
model:
  objective: classify
  learning_rate: 0.003
  scalar_learning_rate: 0.01
  network:
    layers:
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: auto, density: 0.15}
      - {atoms: 32, kernel_size: [6, 6], stride: 2, threshold: auto, density: 0.3}
      - {atoms: 256, threshold: auto, density: 0.4}
    start: forward
    iterations: 2
    shrinkage: relu
    rho: 1.0
    relaxation: 1.0
    learn: [dictionary, threshold, rho, relaxation, mu]
    untied: [threshold]
data:
  source: mnist.npz
  key: signals
  labels: mnist.npz
  labels_key: labels
  batch_size: 128
  validation: 10000
trainer:
  max_steps: 2400
  val_check_interval: 800
