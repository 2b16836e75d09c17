# Trains a coder with at most 32 nonzeros on a neural network's activations, or on embeddings.
# Set data.source to a folder of .npy or .safetensors shards, or to one such file. The shards are
# streamed, so they may be larger than memory. These sizes suit rows of about 768 features.
model:
  algorithm: topk
  objective: dictionary
  loss: mean
  learning_rate: 0.004
  network:
    layers:
      - {atoms: 3072, threshold: 0, per_atom: false}
    shrinkage: TopK(32, nonnegative=True)
    iterations: 3
    learn: [dictionary, mean]
data:
  source: activations
  shards: true
  batch_size: 1024
trainer:
  max_steps: 2000
  val_check_interval: 250
