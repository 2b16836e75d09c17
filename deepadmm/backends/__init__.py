"""The implementations of a network's iterations: "modules", "fused" and "native"."""

from deepadmm.backends.override import use, which

__all__ = ["use", "which"]
