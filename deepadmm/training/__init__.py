"""Training on PyTorch Lightning, sweeps and evaluation. Configs are its public interface."""
