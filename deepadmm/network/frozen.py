"""Inference-only copies of models, which factorise once in place of at every call."""

import copy
import operator
import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from deepadmm.backends.base import SmallBatchRunner
from deepadmm.backends.cache import FactorCache, Kept
from deepadmm.dictionaries import DenseDictionary
from deepadmm.layers.state import Factors
from deepadmm.measurements import Fourier, Measurement
from deepadmm.network.one_call import OneCall
from deepadmm.utils.tensors import probe_like

Model = TypeVar("Model", bound=nn.Module)


class Freezable(nn.Module):
    """A network that keeps its factorisations once it is frozen."""

    _factor_cache: FactorCache | None = None

    def _small_batch_runner(self, example: Tensor) -> SmallBatchRunner | None:
        return None


def kept_for(network: Freezable, signal: Tensor) -> Kept | None:
    """Return what a frozen network keeps for samples like these. Any other keeps nothing."""
    cache = network._factor_cache
    return None if cache is None else cache.for_signal(signal)


def freeze_in_place(model: Model) -> Model:
    """Make the networks in ``model`` keep their factorisations. It must not change afterwards."""
    for network in _networks(model):
        network._factor_cache = FactorCache()
    return model.requires_grad_(False).eval()


class Frozen(nn.Module):
    """The base of what ``freeze`` returns. It holds its own copies of the model and measurement.

    Attributes:
        shape: The shape of one sample of the input, or None if any shape is accepted.
    """

    def __init__(
        self, model: nn.Module, shape: Sequence[int] | None, measurement: Measurement | None
    ) -> None:
        super().__init__()
        if measurement is not None and not isinstance(measurement, Measurement):
            kind = type(measurement).__name__
            raise ValueError(f"measurement must be a Measurement, such as Mask(mask); got a {kind}")
        self.shape = None if shape is None else _checked_shape(shape)
        self.model: Any = _detached_copy(model)
        self.measurement: Measurement | None = _detached_copy(measurement)
        self.register_load_state_dict_post_hook(_prepare_again)
        self._prepare()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def __repr__(self) -> str:
        shape = "any shape" if self.shape is None else f"samples of shape {self.shape}"
        return f"{type(self).__name__}({type(self.model).__name__}, {shape})"

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, even inside a module that is being trained."""
        return super().train(False)

    def _prepare(self) -> None:
        freeze_in_place(self)
        if self.shape is None:
            return
        atoms = _networks(self)[0].dictionaries[0].atoms()
        dtype = atoms.dtype.to_complex() if isinstance(self.measurement, Fourier) else atoms.dtype
        errors = []
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            for batch in _possible_batches(self.measurement):
                probe = probe_like(atoms.new_empty(batch, *self.shape, dtype=dtype))
                try:
                    self.run_example(probe.square())  # counts must not be negative
                    break
                except ValueError as error:
                    errors.append(error)
            else:
                raise ValueError(
                    f"The model cannot be frozen for samples of shape {self.shape}, which is the "
                    f"shape of its input without the batch axis: {errors[0]}"
                )
            for network in _networks(self):
                for kept in cast(FactorCache, network._factor_cache).contents():
                    _factorise_the_rest(kept)

    # The next three methods are for subclasses, and not for callers.

    def run_example(self, example: Tensor) -> None:
        # It makes a call that needs every factorisation.
        raise NotImplementedError

    def checked(self, data: Tensor) -> Tensor:
        if self.shape is not None and isinstance(data, Tensor) and data.shape[1:] != self.shape:
            wanted = ", ".join(["batch", *map(str, self.shape)])
            advice = "Add a batch axis" if data.shape == self.shape else "Freeze it again for that"
            raise ValueError(
                f"This model was frozen for inputs of shape ({wanted}), but got "
                f"{tuple(data.shape)}. {advice}."
            )
        return data

    def measurement_for_call(self, given: Measurement | None) -> Measurement | None:
        if given is not None and self.measurement is not None:
            raise ValueError("This model was frozen with a measurement, so a call cannot give one.")
        return self.measurement if given is None else given


class FrozenNetwork(Frozen):
    """What a network's ``freeze`` returns. It gives the network's results, with no graph."""

    _one_call: OneCall | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_one_call": None}

    def forward(
        self, signal: Tensor, measurement: Measurement | None = None, **keywords: Any
    ) -> Tensor:
        """Return the restored signal. The ``keywords``, such as ``weights``, are the network's."""
        return cast(Tensor, self._call(signal, measurement, keywords, decode=True))

    def encode(
        self, signal: Tensor, measurement: Measurement | None = None, **keywords: Any
    ) -> tuple[Tensor, ...]:
        """Return the codes (z_1, ..., z_L)."""
        return tuple(self._call(signal, measurement, keywords, decode=False))

    @torch.no_grad()
    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """Return ``D_1 z_1``."""
        return cast(Tensor, self.model.decode(codes))

    def _call(
        self, signal: Tensor, given: Measurement | None, keywords: dict[str, Any], *, decode: bool
    ) -> Any:
        signal, measurement = self.checked(signal), self.measurement_for_call(given)
        if self._one_call is not None:
            has_keywords = keywords and any(each is not None for each in keywords.values())
            is_plain = measurement is None and not has_keywords
            if (result := self._one_call.run(signal, is_plain=is_plain, decode=decode)) is not None:
                return result if decode else [result]
        with torch.no_grad():
            method = self.model if decode else self.model.encode
            return method(signal, *_unless_none(measurement), **keywords)

    def _prepare(self) -> None:
        first, *deeper = self.model.dictionaries
        if isinstance(first, DenseDictionary) and not deeper:
            self._one_call = OneCall(self.model._small_batch_runner, next(self.model.parameters()))
        super()._prepare()

    def run_example(self, example: Tensor) -> None:
        self.model(example, *_unless_none(self.measurement))
        if self._one_call is not None and self.measurement is None:
            self._one_call.runner_for(example)


def _unless_none(measurement: Measurement | None) -> tuple[Measurement, ...]:
    """A subclass's method may take no measurement."""
    return () if measurement is None else (measurement,)


def _networks(model: nn.Module) -> list[Any]:
    return [each for each in model.modules() if isinstance(each, Freezable)]


def _factorise_the_rest(kept: Kept) -> None:
    """Other data may take another backend, which needs the factorisations that an example skips."""
    for factors in kept.values():
        for ridge in factors.ridges if isinstance(factors, Factors) else ():
            if ridge not in kept:
                ridge.factorised()


def _prepare_again(frozen: Frozen, _: object) -> None:
    frozen._prepare()


class _Detaching(TorchFunctionMode):
    """Lets ``deepcopy`` take tensors with a graph, which weight_norm and recording hooks hold."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def _detached_copy(module: nn.Module | None) -> Any:
    with torch.inference_mode(False), _Detaching():
        return copy.deepcopy(module)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if hasattr(shape, "__len__") else [shape]))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        found = "a tensor" if isinstance(shape, Tensor) else repr(shape)
        raise ValueError(
            f"shape must hold the sizes of one sample, such as signal.shape[1:]; got {found}"
        )
    return sizes


def _possible_batches(measurement: Measurement | None) -> list[int]:
    """A measurement with values for each sample takes only its own batch size."""
    tensors = [] if measurement is None else [*measurement.buffers(), *measurement.parameters()]
    return list(dict.fromkeys([1, *(len(each) for each in tensors if each.ndim)]))
