"""Unrolled ADMM networks for PyTorch.

Every name loads when it is first used, so that the command line starts at once.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from deepadmm._moved import MovedModules

if TYPE_CHECKING:
    from deepadmm import (
        backends,
        baselines,
        consensus,
        data,
        estimators,
        imaging,
        layers,
        measurements,
        penalties,
    )
    from deepadmm.dictionaries import ConvDictionary, DenseDictionary, Dictionary
    from deepadmm.imaging.deepinverse import as_deepinv
    from deepadmm.io.models.descriptions import register
    from deepadmm.io.models.saelens import as_saelens, from_saelens
    from deepadmm.io.models.saved import load, save
    from deepadmm.jobs.evaluate.codes import evaluate_codes
    from deepadmm.jobs.recordings.events import find_events
    from deepadmm.jobs.recordings.learning import learn_waveforms
    from deepadmm.layers.sparse_codes import SparseCodes
    from deepadmm.network import ADMMNet, Solution, TopKNet
    from deepadmm.penalties import prox
    from deepadmm.recordings.model import WaveformModel
    from deepadmm.solver import ConvergenceWarning

__version__ = "0.2.0"

__all__ = [
    "ADMMNet",
    "ConvDictionary",
    "ConvergenceWarning",
    "DenseDictionary",
    "Dictionary",
    "Solution",
    "SparseCodes",
    "TopKNet",
    "WaveformModel",
    "as_deepinv",
    "as_saelens",
    "backends",
    "baselines",
    "consensus",
    "data",
    "estimators",
    "evaluate_codes",
    "find_events",
    "from_saelens",
    "imaging",
    "layers",
    "learn_waveforms",
    "load",
    "measurements",
    "penalties",
    "prox",
    "register",
    "save",
]

_HOMES = {
    "ADMMNet": "network",
    "ConvDictionary": "dictionaries",
    "ConvergenceWarning": "solver",
    "DenseDictionary": "dictionaries",
    "Dictionary": "dictionaries",
    "Solution": "network",
    "SparseCodes": "layers.sparse_codes",
    "TopKNet": "network",
    "WaveformModel": "recordings.model",
    "as_deepinv": "imaging.deepinverse",
    "as_saelens": "io.models.saelens",
    "evaluate_codes": "jobs.evaluate.codes",
    "find_events": "jobs.recordings.events",
    "from_saelens": "io.models.saelens",
    "learn_waveforms": "jobs.recordings.learning",
    "load": "io.models.saved",
    "register": "io.models.descriptions",
    "save": "io.models.saved",
}


sys.meta_path.insert(0, MovedModules())


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"deepadmm.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module("deepadmm.penalties.prox" if name == "prox" else f"deepadmm.{name}")
    raise AttributeError(f"module 'deepadmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
