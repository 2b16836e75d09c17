import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.dictionaries.filters import polyphase
from deepadmm.dictionaries.filters.deep import SmallGridConvolution, saves_work
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from tests.reference import convolution_matrix


@pytest.mark.parametrize(
    ("kernel", "stride", "size"),
    [
        ((6, 6), (2, 2), (6, 8)),
        ((4, 3), (2, 1), (4, 3)),
        ((1, 2), (2, 3), (4, 6)),
        ((2, 2), (2, 2), (2, 2)),
        ((5,), (3,), (15,)),
        ((8,), (1,), (8,)),
        ((2, 3, 3), (1, 2, 3), (2, 4, 9)),
    ],
)
def test_both_directions_and_the_inverse_equal_the_dense_matrix(kernel, stride, size):
    filters = torch.randn(4, 3, *kernel, dtype=torch.float64)
    matrix, code_shape = convolution_matrix(filters.numpy(), stride, size)
    matrix, rho = torch.from_numpy(matrix), filters.new_tensor(0.3)
    origin = PolyphaseOperator(filters, stride, code_shape[1:]).origin
    small = SmallGridConvolution(filters, stride, origin, code_shape[1:])
    code, signal = torch.randn(2, *code_shape).double(), torch.randn(2, 3, *size).double()
    assert_close(small.synthesise(code), (code.flatten(1) @ matrix.T).reshape(signal.shape))
    assert_close(small.analyse(signal), (signal.flatten(1) @ matrix).reshape(code.shape))
    shifted = matrix.T @ matrix + rho * torch.eye(matrix.shape[1])
    assert_close(small.code_gram_inverse(rho)(code).flatten(1) @ shifted, code.flatten(1))


def test_only_few_positions_save_work():
    phases = torch.empty(32, 128, 3, 3)
    assert saves_work(phases, (7, 7))
    assert not saves_work(phases, (16, 16))


def _network():
    layers = [da.ConvDictionary(1, 16, (2, 2)), da.ConvDictionary(16, 16, (6, 6), stride=2)]
    learn = ["dictionary", "threshold", "rho"]
    return da.ADMMNet(layers, iterations=2, threshold=0.01, start="forward", learn=learn)


def test_codes_and_gradients_equal_those_of_the_direct_convolution(monkeypatch):
    network, signal = _network().double(), torch.randn(3, 1, 6, 8).double()

    def outcome():
        codes = network.encode(signal)
        learned = [each for each in network.parameters() if each.requires_grad]
        return codes, torch.autograd.grad(sum(code.square().sum() for code in codes), learned)

    with monkeypatch.context() as patch:
        patch.setattr(polyphase, "saves_work", lambda *_: False)
        expected = outcome()
    monkeypatch.delattr(polyphase.WideConvolution, "analyse")
    assert expected[0][-1].any()
    assert_close(outcome(), expected)


def test_it_trains_under_autocast():
    network, signal = _network(), torch.randn(3, 1, 6, 8)
    with torch.autocast("cpu", torch.bfloat16):
        code = network.encode(signal)[-1]
    exact = network.encode(signal)[-1]
    assert (code - exact).norm() < 0.05 * exact.norm()
    code.sum().backward()
    assert network.dictionaries[1].weight.grad.isfinite().all()
