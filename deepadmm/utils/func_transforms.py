"""Detection of ``torch.func`` transforms, forward mode and tracing, through public APIs only."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad


class _TransformProbe(torch.autograd.Function):
    """This function has no ``setup_context``, so calling it under ``torch.func`` raises."""

    @staticmethod
    def forward(ctx: Any) -> None: ...


def under_transform() -> bool:
    """Return True inside ``vmap``, ``grad``, ``jvp`` or another transform of ``torch.func``."""
    try:
        _TransformProbe.apply()
    except RuntimeError:
        return True
    return False


def under_forward_mode() -> bool:
    """Return True inside a forward-mode dual level, where tensors may carry tangents."""
    # Outside a dual level, unpack_dual ignores its argument. A module-level tensor cannot replace
    # None: if the import ran inside a transform, that tensor would be invalid afterwards.
    try:
        forward_ad.unpack_dual(cast(Tensor, None))
    except TypeError:
        return True
    return False


def runs_eagerly() -> bool:
    """Return True if no tracer, transform or forward mode is active."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (under_transform() or under_forward_mode())


def is_wrapped(values: Tensor) -> bool:
    """Return True for a transform's wrapper of a tensor, which has no storage of its own."""
    try:
        values.untyped_storage().data_ptr()
    except RuntimeError:
        return True
    return False


class _AnyAcrossVmap(torch.autograd.Function):
    """``any``, which also reduces over the axes that ``vmap`` hides."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, flags: Tensor) -> tuple[Tensor, None]:
        return _AnyAcrossVmap.apply(flags), None


def any_across_vmap(flags: Tensor) -> bool:
    """Return ``flags.any()``. Under ``vmap`` it covers all mapped problems, so a loop can stop."""
    if torch.compiler.is_compiling() or not is_wrapped(flags):
        return bool(flags.any())
    return bool(_AnyAcrossVmap.apply(flags))
