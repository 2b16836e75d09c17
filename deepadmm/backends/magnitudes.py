"""Signals near the ends of their floating type's range, in fixed iterations."""

import math

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem, StepSizes
from deepadmm.utils.checks import readable_now
from deepadmm.utils.tensors import sample_peak

# An FFT adds up a whole sample, and the ridge solve can magnify that sum by this much more.
_HEADROOM = 2.0**20


def overflow_guard(signal: Tensor) -> float:
    """A power of two to multiply ``signal`` by, so that no sum overflows. It is 1 off the CPU."""
    if not readable_now(signal) or not signal.numel():
        return 1.0
    least, greatest = signal.aminmax()
    room = torch.finfo(signal.dtype).max / (_HEADROOM * signal[0].numel())
    excess = max(-float(least), float(greatest)) / room
    return 2.0 ** -math.ceil(math.log2(excess)) if 1 < excess < math.inf else 1.0


def nears_underflow(layer: LayerProblem, signal: Tensor, step_sizes: StepSizes) -> bool:
    """Whether the kernel, which takes subnormal numbers for zero, would lose digits of a sample.

    It holds values of the signal's size, and that size divided by ρ and by the atoms' norms.
    """
    peaks, limits = sample_peak(signal), torch.finfo(signal.dtype)
    divisor = max(float(layer.norms.max()), float(step_sizes.rho.max()), 1.0)
    least = divisor * limits.tiny / limits.eps**2
    return float(peaks.min()) < least and bool(((peaks > 0) & (peaks < least)).any())
