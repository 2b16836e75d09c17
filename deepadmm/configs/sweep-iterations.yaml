# How the result grows with the number of iterations.
base: denoise-quick
seeds: [0, 1]
overrides: {trainer.max_steps: 250, trainer.val_check_interval: 250, data.batch_size: 4, data.crop: 40}
grid:
  model.network.iterations: [1, 2, 4, 8]
