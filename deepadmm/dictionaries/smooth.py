"""The smooth part c of a signal, which leaves only the high frequencies to the atoms.

``min_c ‖r − c‖² + γ‖∇c‖² = ⟨r, Hr⟩``, with the high-pass filter ``H = I − (I + γ∇ᵀ∇)⁻¹``. The
minimiser is ``r − Hr``. ∇ takes circular differences along ``spatial_axes``, so H is diagonal in
the Fourier domain. γ is a scalar or (batch,).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.utils.tensors import (
    LinearMap,
    fft_pair,
    full_precision,
    scaled,
    spatial_axes,
    squared_norm,
    unexpanded,
    widened,
)


def _laplacian_spectrum(size: Sequence[int], like: Tensor) -> Tensor:
    """Return the eigenvalues of ∇ᵀ∇, on the grid of ``fftn``, or ``rfftn`` if ``like`` is real."""
    total = widened(like.real.new_zeros(()))
    for axis, length in enumerate(size):
        kept = length if like.is_complex() or axis < len(size) - 1 else length // 2 + 1
        index = torch.arange(kept, device=like.device)
        angles = index.minimum(length - index).to(total.dtype) * (math.pi / length)
        total = total[..., None] + 4 * angles.sin().square()
    return total


def high_pass_gains(size: Sequence[int], gamma: Tensor, like: Tensor) -> Tensor:
    """Return the eigenvalues of H on the same grid, (batch or 1, *frequencies)."""
    weighted = gamma.reshape(-1, *[1] * len(size)) * _laplacian_spectrum(size, like)
    return weighted / (1 + weighted)


def high_pass(signal: Tensor, gamma: Tensor) -> Tensor:
    return high_pass_filter(signal, gamma)(signal)


def high_pass_filter(like: Tensor, gamma: Tensor) -> LinearMap:
    """Return H as a function of signals like ``like``."""
    gains = high_pass_gains(_size(like), gamma, like)
    return lambda signal: _filtered(signal, gains)


def low_pass(signal: Tensor, gamma: float, times: int) -> Tensor:
    """Apply ``I − H``, whose kernel is positive, ``times`` times."""
    gains = high_pass_gains(_size(signal), signal.real.new_full((), gamma), signal)
    return _filtered(signal, (1 - gains) ** times)


def with_smooth_part(fit: Tensor, signal: Tensor, gamma: Tensor | None) -> Tensor:
    """Return ``fit + c`` for the c that best explains ``signal − fit``. Without γ, c is zero."""
    return fit if gamma is None else signal - high_pass(signal - fit, gamma)


def half_high_pass(signal: Tensor, gamma: Tensor) -> Tensor:
    """Return ``√H signal``."""
    size = _size(signal)
    laplacian, gamma = _laplacian_spectrum(size, signal), gamma.reshape(-1, *[1] * len(size))
    return _filtered(signal, laplacian.sqrt() * (gamma / (1 + gamma * laplacian)).sqrt())


def misfit(residual: Tensor, gamma: Tensor | None) -> Tensor:
    """Return ``⟨r, Hr⟩``, or ``‖r‖²`` if there is no smooth part, (batch,)."""
    return squared_norm(residual if gamma is None else half_high_pass(residual, gamma))


def dual_misfit(multiplier: Tensor, gamma: Tensor | None) -> Tensor:
    """Return ``⟨y, H⁻¹y⟩`` for a multiplier y with zero mean, (batch,)."""
    if gamma is None:
        return squared_norm(multiplier)
    laplacian = _laplacian_spectrum(_size(multiplier), multiplier)
    integrated = _filtered(multiplier, torch.where(laplacian > 0, laplacian.rsqrt(), 0)[None])
    return squared_norm(multiplier) + squared_norm(integrated) / gamma


def _size(signal: Tensor) -> Sequence[int]:
    return signal.shape[spatial_axes(signal)[0] :]


def _filtered(signal: Tensor, gains: Tensor) -> Tensor:
    forward, backward = fft_pair(not signal.is_complex())
    axes = spatial_axes(signal)
    gains = gains[:, None] if signal.ndim > 2 else gains
    with full_precision(signal):
        spectrum = forward(unexpanded(widened(signal)), dim=axes)
        return unexpanded(backward(scaled(spectrum, gains), _size(signal), axes))
