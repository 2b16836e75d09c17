"""The fitted attributes, which stay consistent with each other when a user changes one."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor

from deepadmm.estimators._shared import as_array, to_numpy
from deepadmm.estimators.dictionary.rounds import Fitted
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.estimators.dictionary.signals import Array
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import non_negative_number, positive_number

_ASSIGNABLE = ("components_", "alpha_", "mean_")


class FittedDictionary(BaseEstimator):
    """A base class whose ``components_``, ``alpha_`` and ``mean_`` may be assigned or changed.

    To detect changes, ``_applied`` holds copies of the values that ``network_`` was built from.
    """

    components_: Any
    alpha_: Any
    mean_: Any
    _learner: Any
    _signal_shape: tuple[int, ...]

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
        # A subclass or a user may keep a mean_ of their own, beside a network that has none.
        if name not in _ASSIGNABLE or (
            name == "mean_" and name not in getattr(self, "_applied", ())
        ):
            super().__setattr__(name, value)
        elif self.__sklearn_is_fitted__():
            self._replace_attribute(name, value)
        else:
            raise NotFittedError(f"{name} can be replaced only after fit or partial_fit.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "network_" in state and "_applied" not in state:  # pickled by version 0.1
            self._applied = {name: copy.deepcopy(state[name]) for name in _ASSIGNABLE[:2]}

    def __sklearn_is_fitted__(self) -> bool:
        return "network_" in vars(self)

    def _set_fitted(self, fitted: Fitted, converged: bool) -> None:
        learner, atoms = fitted.learner, fitted.unit_atoms()
        self.network_ = network = learner.network(atoms)
        if "mean_" in getattr(self, "_applied", ()):
            del self.__dict__["mean_"]
        self._applied = {}
        self._record("components_", [to_numpy(values) for values in atoms])
        self._record("alpha_", learner.thresholds)
        if (mean := getattr(network, "mean", None)) is not None:
            self._record("mean_", [to_numpy(mean).copy()])
        self.n_iter_, self.converged_ = learner.rounds, converged
        self._learner, self._signal_shape = learner, fitted.signal_shape

    def _fitted(self) -> Fitted:
        """Return the state, with any changes of the attributes applied."""
        dtype = self.network_.dictionaries[0].atoms().dtype
        return Fitted(self._learner, dtype, self._signal_shape)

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
            check = positive_number if isinstance(learner.plan, Plan) else non_negative_number
            layers: list[Any] = [check(name, each) for each in given]
            if layers != learner.thresholds:
                learner.set_thresholds(layers)
            learner.follows_stream = False
        elif name == "mean_":
            layers = [self._check_mean(value)]
            learner.set_mean(torch.from_numpy(np.array(layers[0], np.float64)))
        else:
            layers = [self._check_atoms(*pair) for pair in zip(given, atoms, strict=True)]
            pairs = zip(layers, atoms, strict=True)
            atoms = [torch.from_numpy(np.array(new, np.float64)).to(old) for new, old in pairs]
            for layer, values in zip(learner.layers, atoms, strict=True):
                layer.assign(values)
        self.network_ = learner.network(atoms)
        self._record(name, layers)

    def _per_layer(self, name: str, value: Any) -> list[Any]:
        depth = len(self._learner.layers)
        if depth == 1:
            return [value]
        if not isinstance(value, (list, tuple)) or len(value) != depth:
            raise ValueError(f"{name} must be a list with an entry for each of the {depth} layers")
        return list(value)

    def _check_mean(self, value: Any) -> Array:
        mean = np.asarray(as_array(value))
        is_real = mean.dtype.kind in "biuf" and np.isfinite(mean).all()
        if mean.shape != self._signal_shape or not is_real:
            raise ValueError(f"mean_ must hold {self._signal_shape[0]} finite real numbers")
        return mean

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
