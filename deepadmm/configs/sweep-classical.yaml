# Compares learned and classical ADMM at equal numbers of iterations, on the true dictionary. The
# tuned variant is classical ADMM too: it trains one soft threshold, one ρ and one α for all
# iterations.
base: sparse-recovery
seeds: [0, 1]
overrides: {trainer.max_steps: 200, trainer.val_check_interval: 200, data.validation: 1000}
grid:
  model.network.iterations: [8, 16]
  network:
    classical:
      model.network.layers: [{atoms: 500, init: planted, threshold: 0.1}]
      model.network.rho: null
      model.network.relaxation: 1.8
      model.network.shrinkage: soft
      model.network.learn: []
      model.network.untied: []
    tuned:
      model.network.shrinkage: soft
      model.network.learn: [threshold, rho, relaxation]
      model.network.untied: []
      data.synthetic.training_density: null
    learned: {}
