"""Convolutions of large codes on a CPU, one slab at a time.

The C allocator gets each block of over 32 MiB as new pages from the system, and the page faults
cost more than the convolution. It reuses smaller blocks.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from deepadmm.dictionaries.filters.convolution import DirectConvolution
from deepadmm.utils.func_transforms import runs_eagerly

_LARGE_BYTES, _SLAB_BYTES = 32 * 2**20, 8 * 2**20
# A slab is at least this many times as long as the overlap that it needs.
_MIN_OVERLAPS = 8


def is_large(code: Tensor) -> bool:
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or code.device.type != "cpu":
        return False
    return code.nbytes > _LARGE_BYTES and runs_eagerly()


def synthesise(convolution: DirectConvolution, code: Tensor) -> Tensor:
    signal = code.new_empty(len(code), convolution.channels, *code.shape[2:])
    for samples, start, stop, overlap in _slabs(convolution, code):
        part = convolution.synthesise(_window(code[samples], start - overlap, stop))
        signal[samples, :, start:stop] = part[:, :, overlap:]
    return signal


def add_analysis(convolution: DirectConvolution, code: Tensor, signal: Tensor) -> None:
    for samples, start, stop, overlap in _slabs(convolution, code):
        part = convolution.analyse(_window(signal[samples], start, stop + overlap))
        code[samples, :, start:stop].add_(part[:, :, : stop - start])


def _slabs(convolution: DirectConvolution, code: Tensor) -> Iterator[tuple[slice, int, int, int]]:
    """Yield (samples, start, stop, overlap): whole samples if they fit, or else spans of axis 2."""
    size, taps, sample_bytes = code.shape[2], convolution.kernel[0], code[0].nbytes
    together = max(_SLAB_BYTES // sample_bytes, 1)
    spans = max(min(math.ceil(sample_bytes / _SLAB_BYTES), size // (_MIN_OVERLAPS * taps)), 1)
    edges = [size * index // spans for index in range(spans + 1)]
    for first in range(0, len(code), together):
        for start, stop in itertools.pairwise(edges):
            yield slice(first, first + together), start, stop, (taps - 1) * (spans > 1)


def _window(values: Tensor, start: int, stop: int) -> Tensor:
    """Return a span of axis 2, which may wrap around one end."""
    if start < 0:
        return torch.cat([values[:, :, start:], values[:, :, :stop]], 2)
    if stop > values.shape[2]:
        return torch.cat([values[:, :, start:], values[:, :, : stop - values.shape[2]]], 2)
    return values[:, :, start:stop]
