"""Sparse coders of a transformer's activations: deepadmm against SAELens."""
