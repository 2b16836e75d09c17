# Measures how the result improves with the number of iterations. It overrides the optimiser and the
# steps, because 12 iterations do not converge in the base config's 600 steps of Adam.
base: ablation-denoise
seeds: [0, 1, 2]
overrides:
  model.optimizer: soap
  model.learning_rate: 0.04
  model.scalar_learning_rate: 0.04
  trainer.max_steps: 1000
  trainer.val_check_interval: 250
grid:
  model.network.iterations: [1, 2, 4, 6, 12]
