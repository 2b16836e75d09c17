import pytest
import torch
from torch.testing import assert_close

from deepadmm.dictionaries.filters.deep import WideConvolution
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from tests.reference import convolution_matrix


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("kernel", "stride", "size"),
    [
        ((6, 6), (2, 2), (6, 8)),
        ((4, 3), (2, 1), (4, 3)),
        ((1, 2), (2, 3), (4, 6)),
        ((5,), (3,), (6,)),
        ((8,), (1,), (8,)),
        ((2, 3, 3), (1, 2, 3), (2, 4, 3)),
    ],
)
def test_both_directions_equal_the_dense_matrix(kernel, stride, size, dtype):
    filters = torch.randn(4, 3, *kernel, dtype=dtype)
    matrix, code_shape = convolution_matrix(filters.numpy(), stride, size)
    matrix, packed = torch.from_numpy(matrix), PolyphaseOperator(filters, stride, code_shape[1:])
    wide = WideConvolution(filters, packed.filters, stride, packed.origin)
    code, signal = torch.randn(2, *code_shape, dtype=dtype), torch.randn(2, 3, *size, dtype=dtype)
    assert_close(wide.synthesise(code), (code.flatten(1) @ matrix.T).reshape(signal.shape))
    assert_close(wide.analyse(signal), (signal.flatten(1) @ matrix.conj()).reshape(code.shape))
