"""Real convolutions with many channels and few positions, as in a deep layer.

On a small grid, the DFT is one small matrix, and the convolution is a matrix at each frequency.
This takes fewer multiplications than a direct convolution, with no padding or complex numbers.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.tensors import LinearMap, full_precision, shifted_inverse, widened

# Small matrix products are less efficient than a convolution, so they must save this factor.
_MIN_SAVING = 2


def saves_work(phases: Tensor, code_size: Sequence[int]) -> bool:
    """Compare the multiplications per position, for packed filters (filters, channels, *kernel)."""
    filters, channels, *kernel = phases.shape
    spectral = math.prod(code_size) * (filters + channels) + 2 * filters * channels
    return _MIN_SAVING * spectral <= filters * channels * math.prod(kernel)


class SmallGridConvolution:
    """A convolution with ``filters`` (filters, channels, *kernel), centred on tap ``origin``.

    Signals are unpacked, and no smaller than the kernel. A spectrum is (frequencies, batch, 2 ·
    maps), with the real parts first. A signal has one map for each phase of each channel.
    """

    def __init__(
        self,
        filters: Tensor,
        stride: Sequence[int],
        origin: Sequence[int],
        code_size: Sequence[int],
    ) -> None:
        self.stride, self.code_size = list(stride), list(code_size)
        self._unit_stride = [1] * len(stride)
        filters = widened(filters)
        waves, gains = (filters.new_tensor(part) for part in _half_spectrum(tuple(code_size)))
        self._basis = waves * gains
        padding: list[int] = []
        for taps, step, length in zip(filters.shape[2:], stride, code_size, strict=True):
            padding = [0, step * length - taps, *padding]
        atoms = F.pad(filters, padding).roll([-at for at in origin], list(range(2, filters.ndim)))
        with full_precision(filters):
            spectrum = self._spectrum(atoms, self.stride, waves)
        real, imaginary = spectrum.chunk(2, -1)
        # A product with f is (re, im) ↦ (re, im) [[Re f, Im f], [−Im f, Re f]].
        self._matrices = torch.cat([spectrum, torch.cat([-imaginary, real], -1)], 1)

    def analyse(self, signal: Tensor) -> Tensor:
        spectrum = self._spectrum(signal, self.stride, self._basis)
        return self._values(spectrum @ self._matrices.mT, self._unit_stride)

    def synthesise(self, code: Tensor) -> Tensor:
        spectrum = self._spectrum(code, self._unit_stride, self._basis)
        return self._values(spectrum @ self._matrices, self.stride).to(code.dtype)

    def code_gram_inverse(self, rho: Tensor) -> LinearMap:
        """Return ``(ρI + DᴴD)⁻¹`` on codes, for a scalar ρ."""
        with full_precision(self._matrices):
            inverse = shifted_inverse(self._matrices @ self._matrices.mT, rho)

        def apply(code: Tensor) -> Tensor:
            with full_precision(code):
                spectrum = self._spectrum(widened(code), self._unit_stride, self._basis)
                return self._values(spectrum @ inverse, self._unit_stride)

        return apply

    def _spectrum(self, values: Tensor, stride: list[int], basis: Tensor) -> Tensor:
        batch, channels, count = *values.shape[:2], len(stride)
        shape = [size for pair in zip(self.code_size, stride, strict=True) for size in pair]
        split = values.movedim(1, -1).reshape(batch, *shape, channels)
        maps = split.permute(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2), -1)
        # Unlike matmul, bmm transposes nothing in memory.
        spectrum = basis.expand(batch, -1, -1).bmm(maps.flatten(1 + count).flatten(1, count))
        return spectrum.unflatten(1, (-1, 2)).flatten(2).transpose(0, 1)

    def _values(self, spectrum: Tensor, stride: list[int]) -> Tensor:
        batch, count = spectrum.shape[1], len(stride)
        parts = spectrum.transpose(0, 1).unflatten(2, (2, -1)).flatten(1, 2)
        maps = self._basis.T.expand(batch, -1, -1).bmm(parts)
        maps = maps.unflatten(2, (*stride, -1)).unflatten(1, self.code_size)
        order = [axis + offset for axis in range(1, count + 1) for offset in (0, count)]
        size = [length * step for length, step in zip(self.code_size, stride, strict=True)]
        return maps.permute(0, *order, -1).reshape(batch, *size, maps.shape[-1]).movedim(-1, 1)


@lru_cache(maxsize=16)
def _half_spectrum(size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the DFT's real and imaginary rows for one of each pair of opposite frequencies.

    The rows are (2 · frequencies, positions). Times the returned gains, their transpose is their
    inverse.
    """
    points = np.indices(size).reshape(len(size), -1).T
    opposite = np.ravel_multi_index(tuple(-points.T), size, mode="wrap")
    order = np.sign(opposite - np.arange(len(points)))
    angles = -2 * np.pi * (points[order >= 0] / size @ points.T % 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, len(points))
    return waves, np.sqrt((1 + order[order >= 0]) / len(points)).repeat(2)[:, None]
