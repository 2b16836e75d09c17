# One set of parameters for all iterations, against a set for each.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  untied:
    nothing: {model.network.untied: []}
    threshold, rho, relaxation: {}
    everything: {model.network.untied: [dictionary, threshold, rho, relaxation]}
