"""The fitted attributes, which stay consistent with each other when a user changes one."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor

from deepadmm.dictionaries.initialisation import unit_atoms
from deepadmm.estimators._shared import as_array, to_numpy
from deepadmm.estimators.dictionary.learner import Learner
from deepadmm.estimators.dictionary.signals import Array, Chunks
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import positive_number

_ASSIGNABLE = ("components_", "alpha_")


class FittedDictionary(BaseEstimator):
    """A base class whose ``components_`` and ``alpha_`` may be assigned or changed in place.

    To detect changes, ``_applied`` holds copies of the values that ``network_`` was built from.
    """

    components_: Any
    alpha_: Any
    _learner: Learner

    @property
    def network_(self) -> ADMMNet:
        """An ``ADMMNet`` of the atoms and the thresholds."""
        if "network_" not in vars(self):
            raise AttributeError(f"this {type(self).__name__} has no network_ until it is fitted")
        self._apply_changes()
        network: ADMMNet = vars(self)["network_"]
        return network

    @network_.setter
    def network_(self, network: ADMMNet) -> None:
        self.__dict__["network_"] = network

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _ASSIGNABLE:
            super().__setattr__(name, value)
        elif self.__sklearn_is_fitted__():
            self._replace_attribute(name, value)
        else:
            raise NotFittedError(f"{name} can be replaced only after fit or partial_fit.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "network_" in state and "_applied" not in state:  # pickled by version 0.1
            self._applied = {name: copy.deepcopy(state[name]) for name in _ASSIGNABLE}

    def __sklearn_is_fitted__(self) -> bool:
        return "network_" in vars(self)

    def _set_fitted(self, learner: Learner, chunks: Chunks, converged: bool) -> None:
        atoms = unit_atoms_like(chunks, learner.atoms)
        self.network_ = learner.plan.network(atoms, learner.thresholds, learner.rho)
        self._applied = {}
        self._record("components_", [to_numpy(values) for values in atoms])
        self._record("alpha_", learner.thresholds)
        self.n_iter_, self.converged_ = learner.rounds, converged
        self._learner, self._signal_shape = learner, chunks.shapes[0][1:]

    def _record(self, name: str, layers: Sequence[Any]) -> None:
        value = self.__dict__[name] = list(layers) if len(layers) > 1 else layers[0]
        self._applied = self._applied | {name: copy.deepcopy(value)}

    def _apply_changes(self) -> None:
        """Pass any in-place change of the attributes on to the network and the learner."""
        for name, old in self._applied.items():
            new = vars(self)[name]
            pairs = zip(self._per_layer(name, new), self._per_layer(name, old), strict=True)
            if not all(np.array_equal(as_array(now), before) for now, before in pairs):
                self._replace_attribute(name, new)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _replace_attribute(self, name: str, value: Any) -> None:
        learner, given = self._learner, self._per_layer(name, value)
        atoms = [dictionary.atoms() for dictionary in vars(self)["network_"].dictionaries]
        if name == "alpha_":
            layers: list[Any] = [positive_number(name, each) for each in given]
            if layers != learner.thresholds:
                learner.set_thresholds(layers)
            learner.follows_stream = False
        else:
            layers = [self._check_atoms(*pair) for pair in zip(given, atoms, strict=True)]
            pairs = zip(layers, atoms, strict=True)
            atoms = [torch.from_numpy(np.array(new, np.float64)).to(old) for new, old in pairs]
            for layer, values in zip(learner.layers, atoms, strict=True):
                layer.assign(values)
        self.network_ = learner.plan.network(atoms, learner.thresholds, learner.rho)
        self._record(name, layers)

    def _per_layer(self, name: str, value: Any) -> list[Any]:
        depth = len(self._learner.layers)
        if depth == 1:
            return [value]
        if not isinstance(value, (list, tuple)) or len(value) != depth:
            raise ValueError(f"{name} must be a list with an entry for each of the {depth} layers")
        return list(value)

    def _check_atoms(self, value: Any, old: Tensor) -> Array:
        atoms = np.asarray(as_array(value))
        if atoms.shape != old.shape:
            raise ValueError(
                f"components_ must keep its shape, {tuple(old.shape)}, but has {atoms.shape}. "
                "To drop an atom, set it to zero. For other sizes, build an ADMMNet."
            )
        if atoms.dtype.kind not in "biuf" or not np.isfinite(atoms).all():
            raise ValueError("components_ must hold finite real numbers")
        if self._learner.plan.positive_dict and (atoms < 0).any():
            raise ValueError("components_ has negative entries, but positive_dict is set")
        return atoms


def unit_atoms_like(chunks: Chunks, atoms: Sequence[Tensor]) -> list[Tensor]:
    """Convert the atoms to the signals' floating type, and normalise them."""
    dtype = torch.float32 if chunks.dtype == np.float32 else torch.float64
    return [unit_atoms(values.to(dtype)).contiguous() for values in atoms]
