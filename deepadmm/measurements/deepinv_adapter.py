"""Wraps a DeepInverse physics as a linear map and its adjoint, and tests both properties."""

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import (
    CustomBackward,
    at_precision,
    autograd_adjoint,
    cast_to,
    full_precision,
    widened,
    without_tf32,
)

# The tests of linearity and of the adjoint allow this relative error, for rounding in float32.
_TOLERANCE = 1e-3
_PROBES = 2
_DTYPES = (torch.float32, torch.float64, torch.cfloat, torch.cdouble)


class Findings(NamedTuple):
    """The shapes and dtypes that a physics uses for data of one shape, found by probing it."""

    signal_shape: torch.Size
    signal_dtype: torch.dtype
    data_dtype: torch.dtype
    learns: bool  # whether its own tensors need gradients
    has_adjoint: bool = True


class ForeignMap:
    """``physics.A`` and its exact adjoint. A TensorList is flattened to one row for each sample."""

    def __init__(self, physics: Any) -> None:
        self.physics, self.name = physics, type(physics).__name__
        # If the caller has a physics, DeepInverse is already imported.
        kinds, name = sys.modules.get("deepinv.physics"), self.name
        if kinds is None or not isinstance(physics, kinds.Physics):
            raise ValueError(f"physics must be a deepinv.physics.LinearPhysics, got a {name}")
        if not isinstance(physics, kinds.LinearPhysics):
            raise ValueError(f"physics must be linear, and {name} is not a deepinv LinearPhysics")
        self._parts: list[tuple[torch.Size, bool]] = []
        self._known: dict[Hashable, Findings] = {}

    def forward(self, signal: Tensor) -> Tensor:
        found = self._cached_findings("signal", widened(signal), self._examine_on_signal)
        data = self._linear(cast_to(signal, found.signal_dtype), found, is_adjoint=False)
        return at_precision(data, widened(signal).real.dtype)

    def adjoint(self, data: Tensor) -> Tensor:
        found = self.findings(data)
        signal = self._linear(cast_to(data, found.data_dtype), found, is_adjoint=True)
        return at_precision(signal, widened(data).real.dtype)

    def findings(self, data: Tensor) -> Findings:
        return self._cached_findings("data", widened(data), self._examine)

    def joined(self, data: Tensor | Sequence[Tensor]) -> Tensor:
        if isinstance(data, Tensor):
            return data
        self._parts = [(part.shape[1:], part.is_complex()) for part in data]
        return torch.cat([part.flatten(1) for part in data], 1)

    def tensors(self) -> list[Tensor]:
        return list(_tensors_of(self.physics))

    def has_tensors(self, tensors: list[Tensor]) -> bool:
        """Return True if ``tensors()`` still equals ``tensors``, which it returned earlier."""
        now = self.tensors()
        pairs = zip(tensors, now, strict=False)
        same = (a is b or (a.device == b.device and a.equal(b)) for a, b in pairs)
        return len(now) == len(tensors) and all(same)

    def change_detector(self) -> Callable[[], None]:
        """Return a function that raises if the physics has changed, for the backward pass."""
        before = self.tensors()

        def check() -> None:
            if not self.has_tensors(before):
                raise RuntimeError(
                    f"{self.name} was updated between the forward and the backward pass. "
                    "Call backward() first, or give each pass its own physics.clone()."
                )

        return check

    def _linear(self, values: Tensor, found: Findings, *, is_adjoint: bool) -> Tensor:
        """Apply A or Aᴴ. Unless the physics learns, the backward pass applies the other one."""

        def apply(values: Tensor) -> Tensor:
            return self._adjoint(values, found) if is_adjoint else self._measure(values)

        if found.learns or not (values.requires_grad and runs_eagerly()):
            return apply(values)
        require_unchanged = self.change_detector()

        def apply_adjoint(gradient: Tensor) -> Tensor:
            require_unchanged()
            return self._linear(gradient, found, is_adjoint=not is_adjoint)

        return CustomBackward.apply(values, lambda: apply(values.detach()), apply_adjoint)

    def _measure(self, signal: Tensor) -> Tensor:
        with full_precision(signal):
            return self.joined(self.physics.A(signal.contiguous()))

    def _adjoint(self, data: Tensor, found: Findings) -> Tensor:
        if found.has_adjoint:
            return self._physics_adjoint(data)
        zero = data.new_zeros(found.signal_shape, dtype=found.signal_dtype)
        # Under checkpointing, the saved-tensor hooks would rerun a whole segment for this graph.
        with _plain_hooks():
            return autograd_adjoint(self._measure, zero, data, fallback=zero)

    def _physics_adjoint(self, data: Tensor) -> Tensor:
        with full_precision(data):
            return self.physics.A_adjoint(self._to_tensor_list(data.contiguous()))

    def _to_tensor_list(self, data: Tensor) -> Any:
        from deepinv.physics import StackedPhysics
        from deepinv.utils import TensorList

        sizes = [shape.numel() for shape, _ in self._parts]
        if not (sizes or isinstance(self.physics, StackedPhysics)):
            return data
        if data.shape[1:] != (sum(sizes),):
            raise ValueError(
                f"{self.name} measures a TensorList y: give measurement.observed(y) as the data, "
                f"not a tensor of shape {tuple(data.shape)}"
            )
        parts = []
        for part, (shape, is_complex) in zip(data.split(sizes, 1), self._parts, strict=True):
            part = part.to(part.dtype.to_complex()) if is_complex else part.real
            parts.append(part.unflatten(1, shape).contiguous())
        return TensorList(parts)

    def _cached_findings(
        self, side: str, values: Tensor, examine: Callable[[Tensor], Findings]
    ) -> Findings:
        """Try each dtype in turn, because most physics work only in that of their own tensors."""
        # A new kernel may change the signal's size, and a new dtype may change the dtypes it takes.
        state = [(t.shape, t.dtype, t.device, t.requires_grad) for t in self.tensors()]
        key = (side, values.shape, values.dtype, values.device, *state)
        if key in self._known:
            return self._known[key]
        wider = [dtype for dtype in _DTYPES if dtype.is_complex or not values.is_complex()]
        errors = []
        with torch.inference_mode(False), torch.enable_grad(), without_tf32():
            zero = torch.zeros(values.shape, dtype=values.dtype, device=values.device)
            for dtype in dict.fromkeys([zero.dtype, *wider]):
                try:
                    return self._known.setdefault(key, examine(zero.to(dtype)))
                except (RuntimeError, TypeError, IndexError) as error:
                    errors.append(error)
        raise ValueError(
            f"{self.name} cannot take a {'complex' if zero.is_complex() else 'real'} {side} tensor "
            f"of shape {tuple(zero.shape)} on {zero.device}: {errors[0]}"
        ) from errors[0]

    def _examine_on_signal(self, zero: Tensor) -> Findings:
        found = self.findings(self._measure(zero))
        if zero.is_complex() and not found.signal_dtype.is_complex:
            raise ValueError(f"{self.name} takes real signals, and this one is complex")
        if found.signal_shape == zero.shape:
            return found
        # Several signal sizes may give the same data size, and A_adjoint returns only one of them.
        return found._replace(signal_shape=zero.shape, has_adjoint=False)

    def _examine(self, zero: Tensor) -> Findings:
        random = np.random.default_rng(0)  # this leaves PyTorch's generator unchanged
        example = self._physics_adjoint(zero)
        signals = [_noise(random, example) for _ in range(_PROBES)]
        images = [self._measure(signal) for signal in signals]
        if images[0].shape != zero.shape:
            raise ValueError(
                f"data of shape {tuple(zero.shape)} does not fit {self.name}, which measures "
                f"{tuple(images[0].shape)}"
            )
        self._require_linear(signals, images)
        found = Findings(example.shape, example.dtype, images[0].dtype, images[0].requires_grad)
        data = [_noise(random, images[0]) for _ in range(_PROBES)]
        try:
            # Checkpointing sets such hooks, which break an A_adjoint that uses torch.func.
            with _plain_hooks():
                adjoints = [self._physics_adjoint(each) for each in data]
            keeps_graph = adjoints[0].requires_grad or not found.learns
            if keeps_graph and _adjoint_error(signals, images, data, adjoints) <= _TOLERANCE:
                return found
        except RuntimeError:
            pass
        found = found._replace(has_adjoint=False)
        error = _adjoint_error(signals, images, data, [self._adjoint(each, found) for each in data])
        if error > _TOLERANCE:
            raise ValueError(
                f"{self.name}.A_adjoint is not the exact adjoint of A, and neither is autograd's, "
                f"which is off by {error:.1%}. Conjugate gradients need one: for Tomography, pass "
                "adjoint_via_backprop=True."
            )
        return found

    def _require_linear(self, signals: list[Tensor], images: list[Tensor]) -> None:
        mixed = self._measure(signals[0] - 2 * signals[1])
        if not mixed.isfinite().all():
            raise ValueError(f"{self.name}.A gives NaN or infinite values")
        if (mixed - images[0] + 2 * images[1]).norm() > _TOLERANCE * mixed.norm():
            raise ValueError(f"{self.name}.A is not linear: A(x − 2y) differs from A(x) − 2A(y)")


def _tensors_of(physics: nn.Module) -> Iterator[Tensor]:
    for module in physics.modules():
        yield from module.parameters(recurse=False)
        yield from module.buffers(recurse=False)
        for part in vars(module).get("physics_list", ()):  # a stack does not register its parts
            yield from _tensors_of(part)


def _plain_hooks() -> Any:
    return saved_tensors_hooks(Tensor.detach, lambda x: x) if runs_eagerly() else nullcontext()


def _noise(random: np.random.Generator, like: Tensor) -> Tensor:
    real, imaginary = torch.from_numpy(random.standard_normal((2, *like.shape), np.float32))
    return cast_to(torch.complex(real, imaginary), like.dtype).to(like.device)


@torch.no_grad()
def _adjoint_error(
    signals: list[Tensor], images: list[Tensor], data: list[Tensor], adjoints: list[Tensor]
) -> float:
    """Return the largest ``|⟨Ax, y⟩ − ⟨x, Aᴴy⟩|``, relative to the typical size of ``⟨Ax, y⟩``."""
    gaps = [
        ((image.conj() * y).sum() - (x.conj() * adjoint).sum()).real.abs()
        for x, image in zip(signals, images, strict=True)
        for y, adjoint in zip(data, adjoints, strict=True)
    ]
    size = images[0].norm().clamp_min(torch.finfo(images[0].dtype).tiny)
    return float((torch.stack(gaps).max() / size).nan_to_num(torch.inf))
