"""The element-wise steps of the fused recurrence, with backward passes that save memory traffic."""

from typing import Any

import torch
from torch import Tensor

from deepadmm.utils.func_transforms import is_wrapped


class ShrinkAndMix(torch.autograd.Function):
    """Return ``(r·z + a·c, r·z + b·c)`` for ``c = clip(w)`` and ``z = w − c``, and save only w.

    Training on a CPU is limited by memory bandwidth, so both passes work in place on a few buffers.
    The lower bound is ``−upper`` or −∞. An r of None is 1.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(*inputs)
        w, lower, upper, r, a, b = inputs
        clipped = w.clamp(lower, upper)
        scaled = w - clipped if r is None else (w - clipped).mul_(r)
        return torch.addcmul(scaled, clipped, a), scaled.addcmul_(clipped, b)

    @staticmethod
    def backward(ctx: Any, first: Tensor, second: Tensor) -> tuple[Tensor | None, ...]:
        w, lower, upper, r, a, b = ctx.saved_tensors
        # A second derivative needs these steps on the graph, and batched gradients need new memory.
        if torch.is_grad_enabled() or is_wrapped(first) or is_wrapped(second):
            inputs = w, lower, upper, w.new_ones(()) if r is None else r, a, b
            pull_back = torch.func.vjp(_reference, *inputs)[1]
            by_w, by_lower, by_upper, by_r, by_a, by_b = pull_back((first, second))
            return by_w, by_lower, by_upper, None if r is None else by_r, by_a, by_b
        clipped = w.clamp(lower, upper)
        scratch = first * clipped
        by_a = _summed(scratch, a)
        by_b = _summed(torch.mul(second, clipped, out=scratch), b)
        z = torch.sub(w, clipped, out=clipped)
        by_z, by_r = first + second, None
        if r is not None:
            by_r = _summed(torch.mul(by_z, z, out=scratch), r)
            by_z.mul_(r)
        by_clipped, sign = torch.mul(first, a, out=scratch).addcmul_(second, b), z.sign_()
        outward = by_z.sub_(by_clipped).mul_(sign)
        by_upper = -_summed(outward, upper)
        return by_clipped.addcmul_(outward, sign), None, by_upper, by_r, by_a, by_b


def _reference(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    w, lower, upper, r, a, b = inputs
    clipped = w.clamp(lower, upper)
    return r * (w - clipped) + a * clipped, r * (w - clipped) + b * clipped


def _summed(values: Tensor, like: Tensor) -> Tensor:
    """Return a new tensor, since ``values`` is about to be overwritten."""
    return values.sum_to_size(like.shape).clone()


def weighted_sum(base: Tensor | None, z: Tensor, a: Tensor, w: Tensor, b: Tensor) -> Tensor:
    """Return ``base + a·z + b·w``. Without gradients, it may overwrite ``base``."""
    if base is not None and not torch.is_grad_enabled() and base.dtype == z.dtype:
        return base.addcmul_(z, a.to(z.dtype)).addcmul_(w, b.to(z.dtype))
    return _WeightedSum.apply(base, z, a, w, b)


class _WeightedSum(torch.autograd.Function):
    """Autograd's own backward pass for ``addcmul`` reads memory a third more often."""

    @staticmethod
    def forward(ctx: Any, base: Tensor | None, *terms: Tensor) -> Tensor:
        ctx.save_for_backward(*terms)
        z, a, w, b = terms
        a, b = a.to(z.dtype), b.to(z.dtype)
        total = z * a if base is None else torch.addcmul(base, z, a)
        return total.addcmul_(w, b)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        z, a, w, b = ctx.saved_tensors
        partners = None, a.to(z.dtype), z, b.to(z.dtype), w
        # Autograd sums each of these over the axes that its input was broadcast along.
        return tuple(
            None if not is_needed else gradient if other is None else gradient * other
            for is_needed, other in zip(ctx.needs_input_grad, partners, strict=True)
        )
