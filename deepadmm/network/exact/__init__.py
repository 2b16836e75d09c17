"""``ADMMNet.solve``: ADMM run to convergence, with adaptive ρ and a certified duality gap."""
