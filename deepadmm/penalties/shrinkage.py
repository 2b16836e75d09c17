"""Element-wise proximal operators, which are safe to differentiate.

Each threshold is a number, or a tensor that broadcasts to the value.
"""

from typing import Any

import torch
from torch import Tensor

from deepadmm.utils.func_transforms import under_forward_mode
from deepadmm.utils.tensors import sample_sum


class _SoftThreshold(torch.autograd.Function):
    """Soft thresholding. Autograd's own backward pass would read memory three times as often."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, threshold: Tensor) -> Tensor:
        return value - value.clamp(-threshold, threshold)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        output, threshold = ctx.saved_tensors
        sign = output.sign()
        outward = sign * gradient
        by_threshold = -outward.sum_to_size(threshold.shape) if ctx.needs_input_grad[1] else None
        return outward * sign, by_threshold


def soft(value: Tensor, threshold: Tensor | float) -> Tensor:
    """``sign(v) · max(|v| − b, 0)``, the prox of ``b‖·‖₁``. Complex values keep their phase."""
    if value.is_complex():
        return value.sgn() * (value.abs() - threshold).relu()
    if not isinstance(threshold, Tensor):
        threshold = value.new_full((), threshold)
    if not torch.compiler.is_compiling() and under_forward_mode():
        # The custom function has no forward-mode rule, because torch.compile cannot trace one.
        return value.sign() * (value.abs() - threshold).relu()
    shrunk: Tensor = _SoftThreshold.apply(value, threshold)
    return shrunk


def nonnegative(value: Tensor, threshold: Tensor | float) -> Tensor:
    """``max(v − b, 0)``, the prox of ``b‖·‖₁`` on the non-negative orthant."""
    return (value - threshold).relu()


def shrink(value: Tensor, threshold: Tensor, one_sided: bool) -> Tensor:
    return nonnegative(value, threshold) if one_sided else soft(value, threshold)


def l1_norm(code: Tensor, threshold: Tensor) -> Tensor:
    """Return ``‖threshold ⊙ code‖₁``, (batch,)."""
    return sample_sum(threshold * code.abs())


def firm(value: Tensor, threshold: Tensor | float, knee: Tensor | float) -> Tensor:
    """Return 0 up to b, v beyond ``knee · b``, and a straight line between. ``knee`` exceeds 1.

    This is the prox of the minimax concave penalty ``b|z| − z²/(2·knee)``, which is constant
    beyond ``knee · b``.
    """
    beyond_threshold = soft(value, threshold)
    return beyond_threshold + (beyond_threshold - soft(value, knee * threshold)) * (1 / (knee - 1))
