"""Strided circular convolutions of a signal with many channels, as in a deep layer.

Such a signal is as large as a code, so packing and unpacking it would cost more than the
convolution. Signals therefore stay unpacked here, and must be no smaller than the kernel.
``filters`` is (filters, channels, *kernel) with its centre at tap ``origin``, and ``phases`` holds
the packed filters.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.dictionaries.filters.convolution import channels_last, correlate
from deepadmm.utils.tensors import LinearMap, full_precision, shifted_inverse, widened

# Small matrix products are less efficient than a convolution, so they must save this factor.
_MIN_SAVING = 2


class WideConvolution:
    """A direct convolution. To avoid copies, signals and their gradients stay channels-last."""

    def __init__(
        self, filters: Tensor, phases: Tensor, stride: Sequence[int], origin: Sequence[int]
    ) -> None:
        self.stride, self.origin = list(stride), list(origin)
        self.kernel, self.phase_kernel = filters.shape[2:], phases.shape[2:]
        self._analysis = channels_last(filters.conj())
        by_phase = phases.unflatten(1, (filters.shape[1], -1)).transpose(1, 2).flatten(1, 2)
        self._synthesis = channels_last(by_phase.transpose(0, 1).flip(list(range(2, phases.ndim))))

    def analyse(self, signal: Tensor) -> Tensor:
        axes = zip(self.kernel, self.stride, self.origin, strict=True)
        margins = [(origin, max(taps - step - origin, 0)) for taps, step, origin in axes]
        return correlate(circular_pad(signal, margins), self._analysis, stride=self.stride)

    def synthesise(self, code: Tensor) -> Tensor:
        # The code is shifted by the origin's whole strides, and the signal by the remainder.
        shifts = [divmod(at, step) for at, step in zip(self.origin, self.stride, strict=True)]
        axes = zip(self.phase_kernel, shifts, strict=True)
        margins = [(taps - 1 - whole, whole) for taps, (whole, _) in axes]
        phases = correlate(circular_pad(code, margins), self._synthesis)
        signal = phases.to(code.dtype).movedim(1, -1).unflatten(-1, (*self.stride, -1))
        count = len(shifts)
        order = [axis + offset for axis in range(1, count + 1) for offset in (0, count)]
        size = [length * step for length, step in zip(code.shape[2:], self.stride, strict=True)]
        signal = signal.permute(0, *order, -1).reshape(code.shape[0], *size, -1)
        for axis, (_, rest) in enumerate(shifts, start=1):
            signal = signal.roll(-rest, axis) if rest else signal
        return signal.movedim(-1, 1)


def saves_work(phases: Tensor, code_size: Sequence[int]) -> bool:
    """Return True if ``SmallGridConvolution`` needs far fewer multiplications per position."""
    filters, channels, *kernel = phases.shape
    spectral = math.prod(code_size) * (filters + channels) + 2 * filters * channels
    return _MIN_SAVING * spectral <= filters * channels * math.prod(kernel)


class SmallGridConvolution:
    """A real convolution on few positions, where the DFT is one small matrix.

    The convolution is then a matrix at each frequency. This takes fewer multiplications than a
    direct one, with no padding or complex numbers. A spectrum is (frequencies, batch, 2 · maps),
    with the real parts first. A signal has one map for each phase of each channel.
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


def circular_pad(values: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad each axis by (before, after). A split avoids the zero-filled gradient of a slice."""
    values = values.movedim(1, -1)
    for axis, (before, after) in enumerate(margins, start=1):
        if before or after:
            head, middle, tail = values.split(
                [after, values.shape[axis] - after - before, before], axis
            )
            values = torch.cat([tail, head, middle, tail, head], axis)
    return values.movedim(-1, 1)
