"""Living under ``torch.func``, forward mode and tracers, through PyTorch's public names alone."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad


class _RefusedByTransforms(torch.autograd.Function):
    """``torch.func`` raises on a function that has no ``setup_context``."""

    @staticmethod
    def forward(ctx: Any) -> None: ...


def under_transform() -> bool:
    """Whether this call is inside ``vmap``, ``grad``, ``jvp`` or another of ``torch.func``."""
    try:
        _RefusedByTransforms.apply()
    except RuntimeError:
        return True
    return False


def under_forward_mode() -> bool:
    """Whether tensors may carry tangents. Outside a dual level, unpacking reads no argument.

    A tensor that was kept for this would die with the transform in which it was imported.
    """
    try:
        forward_ad.unpack_dual(cast(Tensor, None))
    except TypeError:
        return True
    return False


def runs_eagerly() -> bool:
    """Whether operations simply run: no tracer, no transform and no forward mode."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return not (under_transform() or under_forward_mode())


def is_wrapped(values: Tensor) -> bool:
    """Whether a transform stands between Python and the values: a wrapper has no memory."""
    try:
        values.untyped_storage().data_ptr()
    except RuntimeError:
        return True
    return False


class _AnyAtAll(torch.autograd.Function):
    """``any`` over the axes that ``vmap`` hides too, so that a loop can stop on it."""

    @staticmethod
    def forward(flags: Tensor) -> Tensor:
        return flags.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, flags: Tensor) -> tuple[Tensor, None]:
        return _AnyAtAll.apply(flags), None


def any_at_all(flags: Tensor) -> bool:
    """``flags.any()``, which under ``vmap`` asks about every mapped problem at once."""
    if torch.compiler.is_compiling() or not is_wrapped(flags):
        return bool(flags.any())
    return bool(_AnyAtAll.apply(flags))


def transposed(
    linear: Callable[[Tensor], Tensor], like: Tensor, values: Tensor, *, otherwise: Tensor
) -> Tensor:
    """``Aᴴ values`` by autograd, for the map A on tensors like ``like``.

    ``otherwise`` is returned for a map that autograd cannot follow.
    """
    if not torch.compiler.is_compiling() and under_transform():
        image, pull = torch.func.vjp(linear, torch.zeros_like(like))[:2]
        pulled: Tensor = pull(_as_cotangent(values, image))[0]
        return pulled
    keep_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        origin = torch.zeros_like(like, requires_grad=True)
        try:
            image = linear(origin)
        except RuntimeError:  # as when it goes through NumPy
            return otherwise
        if not image.requires_grad:
            return otherwise
        cotangent = _as_cotangent(values, image)
        return torch.autograd.grad(image, origin, cotangent, create_graph=keep_graph)[0]


def _as_cotangent(values: Tensor, image: Tensor) -> Tensor:
    return (values if image.is_complex() else values.real).to(image.dtype).reshape(image.shape)
