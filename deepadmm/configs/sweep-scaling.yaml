# Compares iterating on atoms of unit norm (R = 1/‖atom‖) with iterating on unscaled atoms (R = I).
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  first norms:
    all 1: {}
    0.1 to 10:
      model.network.layers:
        - {atoms: 24, kernel_size: [6, 6], stride: 2, threshold: 1.0, norm_spread: 100}
  model.network.scaling: [true, false]
