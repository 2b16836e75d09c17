# Compares soft, nonnegative and firm thresholding in the z-update.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  model.network.shrinkage: [soft, relu, firm]
