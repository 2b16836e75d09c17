# The three z-updates.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  model.network.shrinkage: [soft, relu, firm]
