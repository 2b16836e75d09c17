"""Guards for fixed iterations on signals near the limits of their dtype's range."""

import math

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem, StepSizes
from deepadmm.utils.checks import readable_now
from deepadmm.utils.tensors import sample_peak

# An FFT sums a whole sample, and the ridge solve can magnify that sum by up to this factor.
_HEADROOM = 2.0**20


def overflow_guard(signal: Tensor) -> float:
    """Return a power of two that scales ``signal`` so that no sum overflows, or 1 off the CPU."""
    if not readable_now(signal) or not signal.numel():
        return 1.0
    least, greatest = signal.aminmax()
    room = torch.finfo(signal.dtype).max / (_HEADROOM * signal[0].numel())
    excess = max(-float(least), float(greatest)) / room
    return 2.0 ** -math.ceil(math.log2(excess)) if 1 < excess < math.inf else 1.0


def nears_underflow(layer: LayerProblem, signal: Tensor, step_sizes: StepSizes) -> bool:
    """True if the kernel, which flushes subnormal numbers to zero, would lose digits of a sample.

    The kernel holds values of the signal's size, and of that size divided by ρ or an atom's norm.
    """
    peaks, limits = sample_peak(signal), torch.finfo(signal.dtype)
    divisor = max(float(layer.norms.max()), float(step_sizes.rho.max()), 1.0)
    least = divisor * limits.tiny / limits.eps**2
    return float(peaks.min()) < least and bool(((peaks > 0) & (peaks < least)).any())
