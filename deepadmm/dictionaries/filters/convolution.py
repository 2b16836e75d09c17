"""Three implementations of a circular, stride-1 convolution whose origin is its first tap.

Filters are (filters, channels, *kernel). Synthesis maps codes to signals. Analysis is its adjoint.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.utils.fourier import convenient_length, has_large_factor
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly
from deepadmm.utils.tensors import fft_pair, unexpanded, widened

# A CPU convolution computes this many output channels at a time in its vector registers.
LANES = 16
# The FFTs of a code map cost about as much as this many multiply-adds for each entry.
_FFT_COST = 300
# The same cost on a GPU was fitted to timings on an H100.
_GPU_FFT_COST = 100
# A larger prime factor slows an FFT down by more than padding its length by this factor does.
_MAX_FFT_FACTOR, _MAX_PADDING = 100, 1.75
# A GPU convolution works on tiles of output channels. Fewer channels than this waste most of one.
_MIN_GPU_CHANNELS = 4
# The C allocator gets each block of over 32 MiB as new pages from the system, and the page faults
# cost more than the convolution. It reuses smaller blocks, so a large code is cut into slabs.
_LARGE_BYTES, _SLAB_BYTES = 32 * 2**20, 8 * 2**20
# A slab is at least this many times as long as the overlap that it needs.
_MIN_OVERLAPS = 8


class DirectConvolution:
    """A convolution arranged to fill a CPU's vector lanes. The kernel must fit in the signal."""

    def __init__(self, filters: Tensor) -> None:
        self.channels, *self.kernel = filters.shape[1:]
        self._analysis = channels_last(filters.conj())
        self._run = _taps_per_run(self.channels, self.kernel)
        if self._run is None:
            synthesis = filters.transpose(0, 1).flip(list(range(2, filters.ndim)))
        else:
            # Too few output channels would leave most lanes idle. So each run of taps along the
            # last axis becomes an output channel of its own, and is shifted into place afterwards.
            runs = F.pad(filters, (0, -self.kernel[-1] % self._run)).unflatten(-1, (-1, self._run))
            synthesis = runs.flatten(1, -2).transpose(0, 1).flip(-1)
            synthesis = synthesis.unflatten(-1, (*[1] * (len(self.kernel) - 1), self._run))
        self._overhang = [taps - 1 for taps in synthesis.shape[2:]]
        self._synthesis = channels_last(synthesis)

    def analyse(self, signal: Tensor) -> Tensor:
        if self._run is not None and signal.requires_grad:
            return self._analyse_runs(signal, self._run)
        return correlate(_pad_circularly(signal, self.kernel), self._analysis)

    def _analyse_runs(self, signal: Tensor, run: int) -> Tensor:
        """Transpose each step of ``synthesise``, so that the backward pass fills the lanes too."""
        starts = range(0, self.kernel[-1], run)
        signal = torch.stack([signal.roll(-start, -1) for start in starts], 2)
        for axis in range(-2, -1 - len(self.kernel), -1):
            signal = torch.stack([signal.roll(-tap, axis) for tap in range(self.kernel[axis])], 2)
        signal = torch.cat([signal, signal[..., : run - 1]], -1).flatten(1, -1 - len(self.kernel))
        weight = channels_last(self._synthesis.transpose(0, 1).flip(-1).conj())
        return correlate(signal, weight)

    def synthesise(self, code: Tensor) -> Tensor:
        signal = correlate(code, self._synthesis, self._overhang).to(code.dtype)
        if self._run is not None:
            signal = signal.contiguous().unflatten(1, (self.channels, *self.kernel[:-1], -1))
            for axis in range(1 - len(self.kernel), 0):
                signal = _add_shifted(signal.unbind(2), axis - 1)
            runs = [_wrap(run, -1, code.shape[-1]) for run in signal.unbind(2)]
            return _add_shifted(runs, -1, self._run)
        for axis in range(2, code.ndim):
            signal = _wrap(signal, axis, code.shape[axis])
        return signal

    def synthesise_by_slabs(self, code: Tensor) -> Tensor:
        signal = code.new_empty(len(code), self.channels, *code.shape[2:])
        for samples, start, stop, overlap in self._slabs(code):
            part = self.synthesise(_window(code[samples], start - overlap, stop))
            signal[samples, :, start:stop] = part[:, :, overlap:]
        return signal

    def add_analysis_by_slabs(self, code: Tensor, signal: Tensor) -> None:
        for samples, start, stop, overlap in self._slabs(code):
            part = self.analyse(_window(signal[samples], start, stop + overlap))
            code[samples, :, start:stop].add_(part[:, :, : stop - start])

    def _slabs(self, code: Tensor) -> Iterator[tuple[slice, int, int, int]]:
        """Yield (samples, start, stop, overlap): whole samples if they fit, or spans of axis 2."""
        size, taps, sample_bytes = code.shape[2], self.kernel[0], code[0].nbytes
        together = max(_SLAB_BYTES // sample_bytes, 1)
        spans = max(min(math.ceil(sample_bytes / _SLAB_BYTES), size // (_MIN_OVERLAPS * taps)), 1)
        edges = [size * index // spans for index in range(spans + 1)]
        for first in range(0, len(code), together):
            for start, stop in itertools.pairwise(edges):
                yield slice(first, first + together), start, stop, (taps - 1) * (spans > 1)


class GpuConvolution:
    """The same convolution in few PyTorch operations, because each GPU launch takes time."""

    def __init__(self, filters: Tensor) -> None:
        count, self.channels, *self.kernel = filters.shape
        self._analysis = channels_last(filters.conj())
        # The patches of a matrix product must not take much more memory than the code.
        self._by_patches = self.channels < _MIN_GPU_CHANNELS and filters[0].numel() <= 2 * count
        if self._by_patches:
            self._synthesis = filters.flatten(1)
        else:
            axes = list(range(2, filters.ndim))
            self._synthesis = channels_last(filters.transpose(0, 1).flip(axes))

    def analyse(self, signal: Tensor) -> Tensor:
        return correlate(_pad_circularly(signal, self.kernel), self._analysis)

    def synthesise(self, code: Tensor) -> Tensor:
        if self._by_patches:
            signal = self._overlap_add(code)
        else:
            signal = correlate(code, self._synthesis, [taps - 1 for taps in self.kernel])
        signal = signal.to(code.dtype)
        for axis, taps in enumerate(self.kernel, start=2):
            if taps > 1:
                whole, overhang = signal.split([code.shape[axis], taps - 1], axis)
                padding = [0, 0] * (code.ndim - 1 - axis) + [0, code.shape[axis] - taps + 1]
                signal = whole + F.pad(overhang, padding)
        return signal

    def _overlap_add(self, code: Tensor) -> Tensor:
        """Compute all patches by a matrix product, and add them with ``unfold``'s adjoint."""
        patches = code.movedim(1, -1) @ self._synthesis
        signal = patches.unflatten(-1, (self.channels, *self.kernel)).movedim(code.ndim - 1, 1)
        for axis, taps in reversed(list(enumerate(self.kernel, start=2))):
            size = list(signal.shape[:-1])
            size[axis] += taps - 1
            signal = torch.ops.aten.unfold_backward(signal, size, axis, taps, 1)
        return signal


class SpectralConvolution:
    """A convolution by the FFT of every code map. It suits long filters, or few of them.

    An axis whose length is slow to transform is padded so that nothing wraps around in the FFT.
    """

    def __init__(self, filters: Tensor, size: Sequence[int]) -> None:
        self.size, self.axes = list(size), list(range(2, filters.ndim))
        self._fft, self._inverse_fft = fft_pair(not filters.is_complex())
        for axis, length in enumerate(size, start=2):
            filters = _wrap(filters, axis, length)
        self._grid = list(map(_fft_length, size, filters.shape[2:]))
        # The axis, its length and the filters' overhang, wherever the grid is longer.
        self._padded = [
            (axis, length, filters.shape[axis] - 1)
            for axis, length, padded in zip(self.axes, size, self._grid, strict=True)
            if padded > length
        ]
        self._spectrum = self._forward(filters)

    def analyse(self, signal: Tensor) -> Tensor:
        for axis, _, overhang in self._padded:
            signal = torch.cat([signal, signal.narrow(axis, 0, overhang)], axis)
        # Conjugating the signal and the sum, and adding as it goes, never copies all the filters.
        channels = self._forward(signal).conj().resolve_conj().split(1, 1)
        (filters, channel), *rest = zip(self._spectrum.unbind(1), channels, strict=True)
        total = filters * channel
        for filters, channel in rest:
            total = total.addcmul(filters, channel)
        code = self._backward(total.conj())
        for axis, length, _ in self._padded:
            code = code.narrow(axis, 0, length)
        return code

    def synthesise(self, code: Tensor) -> Tensor:
        maps = self._forward(code)
        channels = [(filters * maps).sum(1) for filters in self._spectrum.unbind(1)]
        signal = self._backward(torch.stack(channels, 1))
        for axis, length, overhang in self._padded:
            signal = _wrap(signal.narrow(axis, 0, length + overhang), axis, length)
        return signal

    def _forward(self, values: Tensor) -> Tensor:
        return self._fft(unexpanded(widened(values)), self._grid, self.axes)

    def _backward(self, spectrum: Tensor) -> Tensor:
        return unexpanded(self._inverse_fft(spectrum, self._grid, self.axes))


def _fft_length(length: int, taps: int) -> int:
    """Return ``length``, or a convenient length with room for the filters if that is faster."""
    is_traced = torch.compiler.is_compiling() or type(length) is not int
    if is_traced or not has_large_factor(length, _MAX_FFT_FACTOR):
        return length
    padded = convenient_length(length + taps - 1)
    return padded if padded <= _MAX_PADDING * length else length


def fastest_convolution(
    filters: Tensor, size: Sequence[int]
) -> DirectConvolution | GpuConvolution | SpectralConvolution:
    """Choose by the work for each code entry. ``benchmarks/convolutions.py`` checks the choice."""
    count, channels, *kernel = filters.shape
    idle_lanes = max(LANES / count, 1)
    direct_cost = channels * math.prod(kernel) * idle_lanes
    fits = all(taps <= length for taps, length in zip(kernel, size, strict=True))
    fft_cost = _FFT_COST if filters.is_cpu else _GPU_FFT_COST
    if fits and direct_cost <= fft_cost * (1 + channels) / 2:
        return DirectConvolution(filters) if filters.is_cpu else GpuConvolution(filters)
    return SpectralConvolution(filters, size)


def needs_slabs(code: Tensor) -> bool:
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or code.device.type != "cpu":
        return False
    return code.nbytes > _LARGE_BYTES and runs_eagerly()


def _taps_per_run(channels: int, kernel: Sequence[int]) -> int | None:
    """Return the run length that wastes the fewest lanes, or None if the channels suffice."""
    if 4 * channels >= 3 * LANES:
        return None
    best, least = 1, math.inf
    for taps in range(kernel[-1], 0, -1):
        outputs = channels * math.prod(kernel[:-1]) * math.ceil(kernel[-1] / taps)
        cost = math.ceil(outputs / LANES) * taps
        if cost < least:
            best, least = taps, cost
    return best


def channels_last(weight: Tensor) -> Tensor:
    """Store filters channels-last. 1-D ones get a height of 1, as ``conv1d`` lacks the format."""
    weight = weight.unsqueeze(2) if weight.ndim == 3 else weight
    if not torch.compiler.is_compiling() and is_wrapped(weight):  # vmap has no memory formats
        return weight.resolve_conj()
    layout = torch.channels_last if weight.ndim == 4 else torch.channels_last_3d
    return weight.resolve_conj().clone(memory_format=layout)


def correlate(
    values: Tensor, weight: Tensor, padding: Sequence[int] = (), stride: Sequence[int] = ()
) -> Tensor:
    """Call ``convNd`` with a weight from ``channels_last``. The defaults are PyTorch's."""
    padding, stride = padding or [0] * (values.ndim - 2), stride or [1] * (values.ndim - 2)
    if values.ndim == 3:
        return F.conv2d(values.unsqueeze(2), weight, None, [1, *stride], [0, *padding]).squeeze(2)
    return (F.conv2d if values.ndim == 4 else F.conv3d)(values, weight, None, stride, padding)


def _pad_circularly(signal: Tensor, kernel: Sequence[int]) -> Tensor:
    """Append the first ``taps − 1`` entries of each axis to its end."""
    for axis, taps in enumerate(kernel, start=2):
        signal = torch.cat([signal, signal.narrow(axis, 0, taps - 1)], axis)
    return signal


def _add_shifted(parts: Sequence[Tensor], axis: int, step: int = 1) -> Tensor:
    total = parts[0]
    for index in range(1, len(parts)):
        total = total + parts[index].roll(index * step, axis)
    return total


def _wrap(values: Tensor, axis: int, length: int) -> Tensor:
    """Add the entries beyond ``length`` onto the start of the axis."""
    total, *overhangs = values.split(length, axis)
    for overhang in overhangs:
        start, rest = total.tensor_split([overhang.shape[axis]], axis)
        total = torch.cat([start + overhang, rest], axis)
    return total


def _window(values: Tensor, start: int, stop: int) -> Tensor:
    """Return a span of axis 2, which may wrap around one end."""
    if start < 0:
        return torch.cat([values[:, :, start:], values[:, :, :stop]], 2)
    if stop > values.shape[2]:
        return torch.cat([values[:, :, start:], values[:, :, : stop - values.shape[2]]], 2)
    return values[:, :, start:stop]
