# Trains two layers to classify scikit-learn's 8×8 digits. examples/classify_digits.py writes the
# data files.
model:
  objective: classify
  learning_rate: 0.01
  network:
    layers:
      - {atoms: 16, kernel_size: [4, 4], stride: 2, threshold: auto, density: 0.25}
      - {atoms: 96, threshold: auto, density: 0.25}
    start: forward
    iterations: 3
    shrinkage: relu
    rho: 1.0
    relaxation: 1.0
    learn: [dictionary, threshold, rho, relaxation, mu]
data:
  source: digits.npy
  labels: labels.npy
  batch_size: 64
trainer:
  max_steps: 400
  val_check_interval: 100
