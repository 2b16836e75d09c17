"""The ridge solve of 2-D filters, with one kernel between its two FFTs."""

import torch
from torch import Tensor
from triton import cdiv

from deepadmm.backends.triton.kernels.spectra import multiply
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Ridge

_BLOCK = 256


class TritonRidge:
    """Applies ``ridge.inverse``, for a ρ that all samples share.

    That map is a circular convolution, so its matrices are the spectra of its impulse responses.
    """

    def __init__(self, ridge: Ridge, operator: PolyphaseOperator) -> None:
        channels = operator.filters.shape[1]
        impulses = ridge.rho.new_zeros(channels, channels, *operator.code_size)
        impulses[..., 0, 0].diagonal().fill_(1)
        # The matrices include the scale of the inverse FFT, which saves a pass in each solve.
        spectra = torch.fft.rfft2(ridge.inverse(impulses), norm="forward")
        self.columns = torch.view_as_real(spectra.contiguous())

    def __call__(self, residual: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(residual).contiguous()
        result, (batch, channels, height, width) = torch.empty_like(spectrum), spectrum.shape
        multiply[batch * channels * cdiv(height * width, _BLOCK),](
            *map(torch.view_as_real, (result, spectrum)),
            *(self.columns, height * width, channels, _BLOCK),
        )
        return torch.fft.irfft2(result, residual.shape[2:], norm="forward").contiguous()
