# How the result grows with the number of iterations.
base: ablation-denoise
seeds: [0, 1, 2]
grid:
  model.network.iterations:
    1: {model.network.iterations: 1}
    2: {model.network.iterations: 2}
    4: {model.network.iterations: 4}
    6: {model.network.iterations: 6}
    12: {model.network.iterations: 12}
    # Three times the baseline's iterations, each of which starts a third as long.
    12, α from 0.4: {model.network.iterations: 12, model.network.relaxation: 0.4}
