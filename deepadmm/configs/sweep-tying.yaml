# Compares one set of parameters for all iterations with a separate set for each iteration.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  untied:
    nothing: {model.network.untied: []}
    threshold, rho, relaxation: {}
    everything: {model.network.untied: [dictionary, threshold, rho, relaxation]}
