"""Optimisers, learning rates and constraints on the weights."""
