# One layer against two. The second one-layer network runs as long as the two-layer one does.
base: denoise-quick
seeds: [0, 1]
overrides: {trainer.max_steps: 250, trainer.val_check_interval: 250, data.batch_size: 4, data.crop: 40}
grid:
  layers:
    one: {}
    one, 12 iterations: {model.network.iterations: 12}
    two:
      model.network.layers:
        - {atoms: 64, kernel_size: [8, 8], stride: 2, threshold: 0.5}
        - {atoms: 64, kernel_size: [1, 1], threshold: 0.5}
      model.network.learn: [dictionary, threshold, rho, relaxation, mu]
