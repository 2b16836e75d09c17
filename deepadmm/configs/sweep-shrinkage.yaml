# The three z-updates.
base: denoise-quick
seeds: [0, 1]
overrides: {trainer.max_steps: 250, trainer.val_check_interval: 250, data.batch_size: 4, data.crop: 40}
grid:
  model.network.shrinkage: [soft, relu, firm]
