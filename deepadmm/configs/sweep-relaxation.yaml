# Fixed values of α against learning one for each iteration.
base: denoise-quick
seeds: [0, 1]
overrides: {trainer.max_steps: 250, trainer.val_check_interval: 250, data.batch_size: 4, data.crop: 40}
grid:
  relaxation:
    fixed at 0.5: {model.network.relaxation: 0.5, model.network.learn: [dictionary, threshold, rho]}
    fixed at 1: {model.network.relaxation: 1.0, model.network.learn: [dictionary, threshold, rho]}
    fixed at 1.8: {model.network.relaxation: 1.8, model.network.learn: [dictionary, threshold, rho]}
    learned: {}
