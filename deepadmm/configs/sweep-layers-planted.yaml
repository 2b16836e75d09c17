# Compares two layers with one, on signals that have two layers. The single layer has either as many
# parameters as the two, or all 32 atoms.
base: ablation-parts
seeds: [0, 1, 2]
grid:
  layers:
    two, 8 and 32:
      model.network.layers: [{atoms: 8, threshold: 0.03}, {atoms: 32, threshold: 0.05}]
      model.network.start: forward
      model.network.learn: [dictionary, threshold, rho, relaxation, mu]
      model.network.untied: [threshold, rho, relaxation, mu]
    one of 14, equal parameters:
      model.network.layers: [{atoms: 14, threshold: 0.3}]
    # A step of two layers takes 1.12 times the processor time of a step of this layer.
    one of 32, equal time: {trainer.max_steps: 1350}
