"""Earlier homes of modules, which pickles and programs still name.

An old name gives the very module that replaced it, and nothing loads until it is imported.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "deepadmm.consensus.losses": "deepadmm.consensus.terms",
    "deepadmm.dictionaries.conv": "deepadmm.dictionaries.filters.dictionary",
    "deepadmm.engine.solving": "deepadmm.network.exact.solving",
    "deepadmm.files.arrays": "deepadmm.io.arrays",
    "deepadmm.files.descriptions": "deepadmm.io.models.descriptions",
    "deepadmm.files.images": "deepadmm.io.images",
    "deepadmm.files.models": "deepadmm.io.models.saved",
    "deepadmm.files.tables": "deepadmm.io.tables.frames",
    "deepadmm.imaging.brightness": "deepadmm.imaging.models.brightness_hint",
    "deepadmm.imaging.dequantiser": "deepadmm.imaging.models.jpeg",
    "deepadmm.imaging.mri": "deepadmm.imaging.models.mri",
    "deepadmm.imaging.reconstructor": "deepadmm.imaging.models.reconstructor",
    "deepadmm.imaging.schedule": "deepadmm.imaging.models.measured",
    "deepadmm.measurements.foreign": "deepadmm.measurements.deepinv_adapter",
    "deepadmm.penalties.shrinkage": "deepadmm.penalties.prox",
    "deepadmm.solver.prox": "deepadmm.penalties.prox",
    "deepadmm.solver.result": "deepadmm.solver.loop",
    "deepadmm.solver.shrinkage": "deepadmm.penalties.prox",
    "deepadmm.training.data": "deepadmm.training.datamodule",
    "deepadmm.training.degradations": "deepadmm.data.degradations",
    "deepadmm.training.networks": "deepadmm.training.config.network",
    "deepadmm.training.soap": "deepadmm.training.optim.soap",
    "deepadmm.training.sources": "deepadmm.data.sources",
}
_DISSOLVED = ("deepadmm.engine", "deepadmm.files")


class MovedModules:
    """A finder and loader for ``sys.meta_path``. It answers for the old names alone."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name in _DISSOLVED:
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
