"""Training on PyTorch Lightning. Configs are its public interface."""
