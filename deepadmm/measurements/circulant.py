"""Conjugate gradients for ``μI + wWᴴW``, helped by the circular convolution nearest to ``WᴴW``.

For tomography and blurs, ``WᴴW`` is nearly one. For a mask it is not, and nothing is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepadmm.measurements.refinement import probe_like
from deepadmm.utils.tensors import LinearMap, inner_product, per_sample

# The trial of a spectrum takes this many steps, at this w‖W‖²/μ.
_TRIAL_STEPS, _TRIAL_STIFFNESS = 4, 1e3
# As a share of the spectrum's mean: an estimate of zero must not be trusted under a heavy weight.
_LEAST = 1e-3


class Progress(NamedTuple):
    """For each sample: ``‖r‖²``, and ``⟨r, Pr⟩`` now and at the start. P is the preconditioner."""

    residual: Tensor
    energy: Tensor
    first_energy: Tensor


@torch.no_grad()
def helpful_spectrum(gram: LinearMap, like: Tensor) -> Tensor | None:
    """The spectrum of ``gram``'s response to an impulse, if a few steps get further with it."""
    axes = _axes(like)
    impulse = torch.zeros_like(like)
    centre: list[Any] = [..., *(like.shape[axis] // 2 for axis in axes)]
    impulse[tuple(centre)] = 1
    response = gram(impulse)
    for axis in axes:  # a triangular window keeps the spectrum from ringing below zero
        size = like.shape[axis]
        distance = (torch.arange(size, device=like.device) - size // 2).abs()
        response = response * (1 - distance / (size // 2 + 1)).view(-1, *[1] * (-1 - axis))
    spectrum = torch.fft.fftn(torch.fft.ifftshift(response, axes), dim=axes).real.relu()
    spectrum = spectrum + _LEAST * spectrum.mean(axes, keepdim=True)
    shift = spectrum.max() / _TRIAL_STIFFNESS
    if not shift > 0:
        return None
    probe = probe_like(like)

    def progress(precondition: LinearMap) -> Tensor:
        found = descend(
            lambda z: shift * z + gram(z), probe, precondition, _TRIAL_STEPS, _is_rounding
        )
        return inner_product(found, probe).sum()  # which grows as the error's energy falls

    return spectrum if progress(dividing_by(shift + spectrum)) > progress(lambda r: r) else None


def dividing_by(spectrum: Tensor) -> LinearMap:
    axes = _axes(spectrum)

    def divide(values: Tensor) -> Tensor:
        quotient: Tensor = torch.fft.ifftn(torch.fft.fftn(values, dim=axes) / spectrum, dim=axes)
        return quotient if values.is_complex() else quotient.real

    return divide


@torch.no_grad()
def descend(
    apply: LinearMap,
    target: Tensor,
    precondition: LinearMap,
    max_steps: int,
    is_done: Callable[[Progress], Tensor],
    stop_early: bool = True,
) -> Tensor:
    """Preconditioned conjugate gradients on ``apply(x) = target``. Each sample stops by itself."""
    solution, residual, direction = torch.zeros_like(target), target, precondition(target)
    energy = first = inner_product(residual, direction)
    moving = energy > 0
    for _ in range(max_steps):
        moving &= ~is_done(Progress(inner_product(residual, residual), energy, first))
        if stop_early and not moving.any():
            break
        image = apply(direction)
        length = per_sample((energy / inner_product(direction, image)).where(moving, 0), target)
        solution, residual = solution + length * direction, residual - length * image
        steepest, before = precondition(residual), energy
        energy = inner_product(residual, steepest)
        direction = steepest + per_sample((energy / before).where(moving, 0), target) * direction
        moving &= energy > 0
    return solution


def _is_rounding(progress: Progress) -> Tensor:
    return progress.energy <= torch.finfo(progress.energy.dtype).eps * progress.first_energy


def _axes(like: Tensor) -> list[int]:
    return list(range(-max(like.ndim - 2, 1), 0))
