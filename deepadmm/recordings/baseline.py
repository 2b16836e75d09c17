"""The high-pass filter that removes a recording's drifting baseline."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

# The filter's gain is ½ at the frequency of this many cycles per standard deviation of the window.
_HALF_GAIN = math.sqrt(math.log(2) / 2) / math.pi
_DEVIATIONS = 4
# This ridge on the slope matters only where a few known samples lie alone in a gap.
_RIDGE = 1e-3


def baseline_radius(cutoff: float) -> int:
    """Return how many samples on each side of a sample its baseline depends on."""
    return math.ceil(_DEVIATIONS * _HALF_GAIN / cutoff)


def without_baseline(signal: Tensor, cutoff: float) -> Tensor:
    """Subtract a local linear fit with Gaussian weights from (..., time). NaN stays NaN.

    ``cutoff`` is in cycles per sample. Away from gaps and ends, the fit is a weighted mean, so the
    filter has zero phase and the gain ``1 − 2^−(f / cutoff)²``. Beside them, the slope of the line
    keeps a drift from leaving a step.
    """
    length, radius = signal.shape[-1], baseline_radius(cutoff)
    radius = min(radius, length)
    size = next_fast_len(length + 2 * radius, real=True)
    lags = torch.arange(-radius, radius + 1, device=signal.device).double() * cutoff / _HALF_GAIN
    window = (-lags.square() / 2).exp()
    spectra = torch.fft.rfft(torch.stack([window, window * lags, window * lags.square()]), size)

    def moments(values: Tensor, count: int) -> tuple[Tensor, ...]:
        product = torch.fft.rfft(values, size)[..., None, :] * spectra[:count]
        return torch.fft.irfft(product, size)[..., radius : radius + length].unbind(-2)

    known = ~signal.isnan()
    values = signal.double().where(known, 0.0)
    (weight, first, second), (total, tilt) = moments(known.double(), 3), moments(values, 2)
    weight = weight.where(known, 1.0)
    mean, centre = total / weight, first / weight
    slope = (tilt / weight - mean * centre) / (second / weight - centre.square() + _RIDGE)
    return (values - mean + slope * centre).to(signal.dtype).where(known, math.nan)
