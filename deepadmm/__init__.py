"""Unrolled ADMM networks for PyTorch."""
