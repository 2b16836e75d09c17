"""Penalties for the ``shrinkage`` of a network. Each takes the layer's threshold as its b."""

from deepadmm.penalties.norms import ElasticNet, Group, Joint

__all__ = ["ElasticNet", "Group", "Joint"]
