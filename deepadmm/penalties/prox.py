"""Proximal operators. Each returns ``argmin_z g(z) + ½‖z − value‖²`` for its own penalty g.

Leading axes are a batch. ``soft``, ``nonnegative`` and ``firm`` are safe to differentiate, and
their threshold is a number or broadcasts to the value. ``singular_value`` and ``fantope`` have no
gradient at repeated singular values or eigenvalues.
"""

from typing import Any

import torch
from torch import Tensor

from deepadmm.utils.func_transforms import under_forward_mode
from deepadmm.utils.tensors import sample_sum

__all__ = ["fantope", "firm", "group", "nonnegative", "quantile", "singular_value", "soft"]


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
    return _SoftThreshold.apply(value, threshold)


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


def group(value: Tensor, threshold: Tensor | float, *, dim: int = -1) -> Tensor:
    """``(1 − b/‖v‖₂)₊ v`` for each vector v along ``dim``: the prox of ``b‖·‖₂``.

    ``threshold`` broadcasts to ``value`` with ``dim`` of length 1. Infinity gives zeros.
    """
    # On any axis but the last, this is several times faster than vector_norm.
    squared = value.abs().square().sum(dim, keepdim=True)
    norm = squared.clamp_min(torch.finfo(squared.dtype).tiny).sqrt()
    return value * (1 - threshold / norm).relu()


def singular_value(value: Tensor, threshold: Tensor | float) -> Tensor:
    """``P diag(σ_i − c_i)₊ Qᴴ`` for ``value = P diag(σ) Qᴴ``: the prox of ``Σ c_i σ_i(·)``.

    ``value`` is (..., rows, columns). ``threshold`` is a number, which gives the nuclear norm, or
    (..., min(rows, columns)), with c_1 for the largest singular value. Unequal c_i must not
    decrease: the penalty is then not convex, but this is still the global minimiser.
    """
    left, spectrum, right = torch.linalg.svd(value, full_matrices=False)
    return (left * (spectrum - threshold).relu().unsqueeze(-2)) @ right


def quantile(value: Tensor, threshold: Tensor | float, level: Tensor | float) -> Tensor:
    """``v − clip(v, b(τ − 1), bτ)``, the prox of ``b ρ_τ`` with ``ρ_τ(e) = e (τ − 1[e < 0])``.

    ``threshold`` (b) and ``level`` (τ, between 0 and 1) broadcast to ``value``.
    """
    return value - value.clamp_min(threshold * (level - 1)).clamp_max(threshold * level)


def fantope(value: Tensor, rank: float) -> Tensor:
    """Project symmetric (..., p, p) matrices onto ``{0 ⪯ P ⪯ I, tr P = rank}``.

    It keeps the eigenvectors and maps each eigenvalue e to ``clip(e − θ, 0, 1)``, with the θ that
    makes them sum to ``rank``.
    """
    size = value.shape[-1]
    if not 0 < rank <= size:
        raise ValueError(f"rank must be above 0 and at most {size}, got {rank}")
    eigenvalues, eigenvectors = torch.linalg.eigh(value)
    weights = fantope_weights(eigenvalues, rank)
    return (eigenvectors * weights.unsqueeze(-2)) @ eigenvectors.mH


def fantope_weights(eigenvalues: Tensor, rank: float) -> Tensor:
    """``clip(e − θ, 0, 1)`` for ascending eigenvalues e, (..., p). Those below θ are optional."""
    # Subtracting an eigenvalue near θ keeps the precision of the relevant ones at any scale.
    eigenvalues = eigenvalues - eigenvalues[..., -max(int(rank), 1), None]
    # The trace is linear in θ between the breakpoints e_i − 1 and e_i, so θ is interpolated.
    corners = torch.cat([eigenvalues - 1, eigenvalues], dim=-1).sort(dim=-1).values
    traces = (eigenvalues.unsqueeze(-2) - corners.unsqueeze(-1)).clamp(0, 1).sum(-1)
    after = (traces >= rank).sum(-1, keepdim=True).clamp(1, corners.shape[-1] - 1)
    above, below = traces.gather(-1, after - 1), traces.gather(-1, after)
    fraction = (above - rank) / torch.where(above > below, above - below, 1.0)
    theta = torch.lerp(corners.gather(-1, after - 1), corners.gather(-1, after), fraction)
    return (eigenvalues - theta).clamp(0, 1)
