"""The forms that a GPU runs, on a CPU, against FFTs and LAPACK."""

import pytest
import torch
from torch.testing import assert_close

from deepadmm.dictionaries.filters.convolution import GpuConvolution, SpectralConvolution
from deepadmm.utils.tensors import inverse_by_blocks


@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((8, 1, 5), (9,)),
        ((2, 1, 5), (5,)),
        ((16, 2, 3, 4), (5, 4)),
        ((6, 1, 1, 3), (1, 7)),
        ((6, 4, 3, 2), (4, 6)),
        ((12, 1, 2, 3, 4), (3, 4, 5)),
        ((3, 5, 2, 3, 1), (3, 4, 5)),
    ],
)
def test_a_gpus_convolution_has_the_values_and_gradients_of_ffts(shape, size, dtype):
    shapes = shape, (2, shape[0], *size), (2, shape[1], *size)
    filters, code, signal = inputs = [torch.randn(s, dtype=dtype).requires_grad_() for s in shapes]

    def results(method):
        outputs = method.synthesise(code), method.analyse(signal)
        return outputs, torch.autograd.grad(sum(y.abs().square().sum() for y in outputs), inputs)

    assert_close(results(GpuConvolution(filters)), results(SpectralConvolution(filters, size)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
@pytest.mark.parametrize("size", [17, 32, 75])
def test_an_inverse_by_blocks_is_the_inverse(size, dtype):
    roots = torch.randn(3, size, size // 2, dtype=dtype)
    matrices = roots @ roots.mH + 0.01 * torch.eye(size)
    assert_close(inverse_by_blocks(matrices), torch.linalg.inv(matrices), rtol=1e-5, atol=1e-5)
