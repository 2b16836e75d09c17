"""The smooth part c of a signal, which leaves only the detail to the atoms.

``min_c ‖r − c‖² + γ‖∇c‖² = ⟨r, Hr⟩`` with ``H = I − (I + γ∇ᵀ∇)⁻¹``, and the minimiser is
``r − Hr``. The differences ∇ are circular, along the axes after the channels or the last of
(batch, size), so H is diagonal in the Fourier domain. γ is a scalar or (batch,).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.utils.tensors import (
    LinearMap,
    full_precision,
    scaled,
    spatial_axes,
    squared_norm,
    unexpanded,
    widened,
)


def roughness(size: Sequence[int], like: Tensor) -> Tensor:
    """The eigenvalues of ∇ᵀ∇, on the grid of ``rfftn`` if ``like`` is real, or of ``fftn``."""
    total = widened(like.real.new_zeros(()))
    for axis, length in enumerate(size):
        kept = length if like.is_complex() or axis < len(size) - 1 else length // 2 + 1
        index = torch.arange(kept, device=like.device)
        angles = index.minimum(length - index).to(total.dtype) * (math.pi / length)
        total = total[..., None] + 4 * angles.sin().square()
    return total


def passed_share(size: Sequence[int], gamma: Tensor, like: Tensor) -> Tensor:
    """The eigenvalues of H on that grid, (batch or 1, *frequencies)."""
    stiffness = gamma.reshape(-1, *[1] * len(size)) * roughness(size, like)
    return stiffness / (1 + stiffness)


def high_pass(signal: Tensor, gamma: Tensor) -> Tensor:
    """``H signal``."""
    return high_pass_filter(signal, gamma)(signal)


def high_pass_filter(like: Tensor, gamma: Tensor) -> LinearMap:
    """H, for signals like ``like``."""
    passed = passed_share(_size(like), gamma, like)
    return lambda signal: _filtered(signal, passed)


def low_pass(signal: Tensor, gamma: float, times: int) -> Tensor:
    """``(I − H)ᵗ signal``, whose kernel is positive."""
    passed = passed_share(_size(signal), signal.real.new_full((), gamma), signal)
    return _filtered(signal, (1 - passed) ** times)


def with_smooth_part(fit: Tensor, signal: Tensor, gamma: Tensor | None) -> Tensor:
    """``fit + c``, for the c that best explains the rest of ``signal``. Without a γ, c is zero."""
    return fit if gamma is None else signal - high_pass(signal - fit, gamma)


def half_high_pass(signal: Tensor, gamma: Tensor) -> Tensor:
    """``√H signal``."""
    size = _size(signal)
    rough, gamma = roughness(size, signal), gamma.reshape(-1, *[1] * len(size))
    return _filtered(signal, rough.sqrt() * (gamma / (1 + gamma * rough)).sqrt())


def misfit(residual: Tensor, gamma: Tensor | None) -> Tensor:
    """``⟨r, Hr⟩``, or ``‖r‖²`` if there is no smooth part, (batch,)."""
    return squared_norm(residual if gamma is None else half_high_pass(residual, gamma))


def dual_misfit(force: Tensor, gamma: Tensor | None) -> Tensor:
    """``⟨y, H⁻¹y⟩`` for a y with no mean, (batch,)."""
    if gamma is None:
        return squared_norm(force)
    rough = roughness(_size(force), force)
    integrated = _filtered(force, torch.where(rough > 0, rough.rsqrt(), 0)[None])
    return squared_norm(force) + squared_norm(integrated) / gamma


def _size(signal: Tensor) -> Sequence[int]:
    return signal.shape[spatial_axes(signal)[0] :]


def _filtered(signal: Tensor, gains: Tensor) -> Tensor:
    axes, is_real = spatial_axes(signal), not signal.is_complex()
    gains = gains[:, None] if signal.ndim > 2 else gains
    with full_precision(signal):
        forward = torch.fft.rfftn if is_real else torch.fft.fftn
        backward = torch.fft.irfftn if is_real else torch.fft.ifftn
        spectrum = forward(unexpanded(widened(signal)), dim=axes)
        return unexpanded(backward(scaled(spectrum, gains), _size(signal), axes))
