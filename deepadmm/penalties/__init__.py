"""Penalties for the ``shrinkage`` of a network. Each takes the layer's threshold as its b."""

from deepadmm.penalties.context import Context
from deepadmm.penalties.norms import ElasticNet, Group, Joint

__all__ = ["Context", "ElasticNet", "Group", "Joint"]
