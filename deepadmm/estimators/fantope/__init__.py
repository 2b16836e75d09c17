"""Sparse principal subspaces, by convex relaxation to the Fantope."""

from deepadmm.estimators.fantope.transformer import FantopePCA

__all__ = ["FantopePCA"]
