# One set of parameters for all iterations, against a set for each.
base: denoise-quick
seeds: [0, 1]
overrides: {trainer.max_steps: 250, trainer.val_check_interval: 250, data.batch_size: 4, data.crop: 40}
grid:
  untied:
    nothing: {model.network.untied: []}
    threshold, rho, relaxation: {}
    everything: {model.network.untied: [dictionary, threshold, rho, relaxation]}
