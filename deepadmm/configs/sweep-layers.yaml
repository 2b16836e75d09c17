# Compares two layers with one wider layer on photographs, at equal parameters and at equal time.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  layers:
    one of 24: {}
    two, 24 and 32:
      model.network.layers:
        - {atoms: 24, kernel_size: [6, 6], stride: 2, threshold: 1.0}
        - {atoms: 32, kernel_size: [1, 1], threshold: 0.2, mu: 0.3}
      model.network.start: forward
      model.network.learn: [dictionary, threshold, rho, relaxation, mu]
      model.network.untied: [threshold, rho, relaxation, mu]
    one of 46, equal parameters:
      model.network.layers: [{atoms: 46, kernel_size: [6, 6], stride: 2, threshold: 1.0}]
    # A step of two layers takes 1.65 times the processor time of a step of this layer.
    one of 46, equal time:
      model.network.layers: [{atoms: 46, kernel_size: [6, 6], stride: 2, threshold: 1.0}]
      trainer.max_steps: 1000
      trainer.val_check_interval: 250
