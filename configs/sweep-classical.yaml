# Learned against classical ADMM at equal iterations, on the true dictionary. The tuned network is
# classical ADMM too: one soft threshold, one ρ and one α, each at its best constant value.
base: sparse-recovery
seeds: [0, 1]
overrides: {trainer.max_steps: 200, trainer.val_check_interval: 200, data.batch_size: 32, data.validation: 1000, model.learning_rate: 0.1}
grid:
  model.network.iterations: [8, 16]
  network:
    classical: {model.network.shrinkage: soft, model.network.learn: [], model.network.untied: []}
    tuned:
      model.network.shrinkage: soft
      model.network.learn: [threshold, rho, relaxation]
      model.network.untied: []
    learned: {}
