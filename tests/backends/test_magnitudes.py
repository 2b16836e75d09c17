"""Fixed iterations of one layer near the ends of the floating types' ranges."""

import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Mask

F32, F64 = torch.float32, torch.float64


def encoded(kind, dtype, signals=1.0, atoms=1.0, threshold=None, hide=False):
    torch.manual_seed(0)
    if kind == "dense":
        layer, signal = da.DenseDictionary(8, 24), torch.randn(16, 8)
    else:
        layer, signal = da.ConvDictionary(1, 8, (5, 5)), torch.randn(2, 1, 16, 16)
    layer = type(layer).from_tensor((layer.to_tensor().double() * atoms).to(dtype))
    net = da.ADMMNet([layer], threshold=signals * atoms if threshold is None else threshold)
    measurement = Mask(torch.rand(signal.shape) < 0.7) if hide else None
    scaled = (signal.double().movedim(0, -1) * signals).movedim(-1, 0)
    with torch.no_grad():
        return net.encode(scaled.to(dtype), measurement)[0].double()


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize(
    ("dtype", "signals", "atoms"),
    [
        (F32, 1e-37, 1),
        (F32, 1e37, 1),
        (F32, 1, 1e-30),
        (F32, 1, 1e30),
        (F32, 1e-7, 1e30),
        (F64, 1e-307, 1),
        (F64, 1e307, 1),
        (F64, 1, 1e-250),
        (F64, 1, 1e250),
    ],
)
def test_the_codes_scale_with_the_problem(kind, dtype, signals, atoms, hide):
    wanted = encoded(kind, F64, hide=hide)
    found = encoded(kind, dtype, signals, atoms, hide=hide) / (signals / atoms)
    assert wanted.any()
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)


def test_a_tiny_sample_beside_an_ordinary_one():
    found = encoded("conv", F32, torch.tensor([1e-37, 1], dtype=F64), threshold=1e-37)
    torch.testing.assert_close(found[0] / 1e-37, encoded("conv", F64)[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_gradients_through_such_atoms_bring_a_warning(size):
    net = da.ADMMNet([da.DenseDictionary.from_tensor(size * torch.randn(4, 6))], threshold=size)
    with pytest.warns(UserWarning, match="squared norms of some atoms are out of range"):
        net(torch.randn(2, 4))
