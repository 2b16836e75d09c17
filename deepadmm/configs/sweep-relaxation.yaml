# Compares fixed values of the relaxation α with a learned value for each iteration.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  relaxation:
    fixed at 0.5: {model.network.relaxation: 0.5, model.network.learn: [dictionary, threshold, rho]}
    fixed at 1: {model.network.relaxation: 1.0, model.network.learn: [dictionary, threshold, rho]}
    fixed at 1.8: {model.network.relaxation: 1.8, model.network.learn: [dictionary, threshold, rho]}
    learned: {}
