"""Penalties on the codes. Pass one to a network as its ``shrinkage``."""

from deepadmm.penalties.base import Penalty
from deepadmm.penalties.context import Context
from deepadmm.penalties.norms import ElasticNet, Group, Joint
from deepadmm.penalties.top_k import TopK

__all__ = ["Context", "ElasticNet", "Group", "Joint", "Penalty", "TopK"]

# Configs and model files can name these classes without importing or registering them.
BUILT_IN: dict[str, type[Penalty]] = {
    cls.__name__: cls for cls in (Context, ElasticNet, Group, Joint, TopK)
}
