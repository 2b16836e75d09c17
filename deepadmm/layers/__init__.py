"""The updates of one ADMM iteration, as modules."""

from deepadmm.layers.dual_update import DualUpdate
from deepadmm.layers.iteration import ADMMIteration
from deepadmm.layers.learned_update import LearnedSignalUpdate, SignalStep
from deepadmm.layers.signal_update import SignalUpdate
from deepadmm.layers.state import ADMMState
from deepadmm.layers.x_update import XUpdate
from deepadmm.layers.z_update import ZUpdate

__all__ = [
    "ADMMIteration",
    "ADMMState",
    "DualUpdate",
    "LearnedSignalUpdate",
    "SignalStep",
    "SignalUpdate",
    "XUpdate",
    "ZUpdate",
]
