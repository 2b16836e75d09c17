"""Inference-only copies of models, which factorise once in place of at every call."""

import copy
import operator
import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from deepadmm.backends.base import SmallBatchRunner
from deepadmm.backends.cache import FactorCache, Kept
from deepadmm.backends.override import settings
from deepadmm.layers.state import Factors, Weights
from deepadmm.measurements import Fourier, Measurement
from deepadmm.utils.tensors import probe_like

Model = TypeVar("Model", bound=nn.Module)


class Freezable(nn.Module):
    """A network that keeps its factorisations if it has a ``factor_cache``."""

    factor_cache: FactorCache | None = None

    def kept_for(self, signal: Tensor) -> Kept | None:
        return None if self.factor_cache is None else self.factor_cache.for_signal(signal)

    def small_batch_runner(self, example: Tensor) -> SmallBatchRunner | None:
        return None


def freeze_in_place(model: Model) -> Model:
    """Make the networks in ``model`` keep their factorisations. It must not change afterwards."""
    for network in _networks(model):
        network.factor_cache = FactorCache()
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
            raise ValueError(
                f"measurement must be a Measurement, such as Mask(mask): {measurement!r}"
            )
        self.shape = None if shape is None else _checked_shape(shape)
        self.model: Any = _detached_copy(model)
        self.measurement = _detached_copy(measurement)
        self.register_load_state_dict_post_hook(_prepare_again)
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_runner"}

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
                try:
                    self.run_example(probe_like(atoms.new_empty(batch, *self.shape, dtype=dtype)))
                    break
                except ValueError as error:
                    errors.append(error)
            else:
                raise ValueError(
                    f"The model cannot be frozen for samples of shape {self.shape}, which is the "
                    f"shape of its input without the batch axis: {errors[0]}"
                )
            for network in _networks(self):
                for kept in cast(FactorCache, network.factor_cache).contents():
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
        return cast("Measurement | None", self.measurement if given is None else given)


class FrozenNetwork(Frozen):
    """What a network's ``freeze`` returns. It gives the network's results, with no graph."""

    _runner: SmallBatchRunner | None = None

    def forward(
        self, signal: Tensor, measurement: Measurement | None = None, *, weights: Weights = None
    ) -> Tensor:
        """Return the restored signal."""
        if (fit := self._run_directly(signal, measurement, weights, decode=True)) is not None:
            return fit
        return cast(Tensor, self._call(self.model, signal, measurement, weights))

    def encode(
        self, signal: Tensor, measurement: Measurement | None = None, *, weights: Weights = None
    ) -> tuple[Tensor, ...]:
        """Return the codes (z_1, ..., z_L)."""
        if (code := self._run_directly(signal, measurement, weights, decode=False)) is not None:
            return (code,)
        return tuple(self._call(self.model.encode, signal, measurement, weights))

    @torch.no_grad()
    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """Return ``D_1 z_1``."""
        return cast(Tensor, self.model.decode(codes))

    @torch.no_grad()
    def _call(
        self, method: Any, signal: Tensor, given: Measurement | None, weights: Weights
    ) -> Any:
        """Pass only the arguments that are set, because a subclass's method may take no others."""
        measurement = self.measurement_for_call(given)
        arguments = () if measurement is None else (measurement,)
        keywords = {} if weights is None else {"weights": weights}
        return method(self.checked(signal), *arguments, **keywords)

    def run_example(self, example: Tensor) -> None:
        self._call(self.model, example, None, None)
        if self.measurement is None:
            self._runner = self.model.small_batch_runner(example)
            # The parameter outlives a call of .to(), which would make the runner's copy stale.
            self._weight = [next(self.model.parameters())]

    def _run_directly(
        self, signal: Tensor, measurement: Measurement | None, weights: Weights, *, decode: bool
    ) -> Tensor | None:
        """Skip the network's own bookkeeping, which takes longer than a few samples do."""
        runner = self._runner
        if runner is None or measurement is not None or weights is not None:
            return None
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or not runner.takes(signal):
            return None
        (weight,) = self._weight
        is_current = weight.is_cpu and weight.dtype == signal.dtype
        if not is_current or settings.forced not in (None, runner.name):
            return None
        settings.choose(runner.name)
        return runner.run(signal, decode=decode)


def _networks(model: nn.Module) -> list[Any]:
    return [each for each in model.modules() if isinstance(each, Freezable)]


def _factorise_the_rest(kept: Kept) -> None:
    """Other data may take another backend, which needs the factorisations that an example skips."""
    for factors in kept.values():
        for ridge in factors.ridges if isinstance(factors, Factors) else ():
            if ridge not in kept:
                ridge.factorised()


def _prepare_again(frozen: Frozen, _: object) -> None:
    vars(frozen).pop("_runner", None)
    frozen._prepare()


def _detached_copy(module: nn.Module | None) -> Any:
    """Copy a module, even if it holds tensors with a graph, as one with weight_norm does."""
    parts = [] if module is None else list(module.modules())
    held = (value for part in parts for value in (*vars(part).values(), *part.buffers(False)))
    computed = [each for each in held if isinstance(each, Tensor) and not each.is_leaf]
    with torch.inference_mode(False):
        copied = copy.deepcopy(module, {id(each): each.detach().clone() for each in computed})
    for parameter in () if copied is None else copied.parameters():
        parameter.grad = None
    return copied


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
