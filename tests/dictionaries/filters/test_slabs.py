import pytest
import torch

import deepadmm as da
from deepadmm.dictionaries.filters import convolution


@pytest.mark.parametrize(
    ("kernel", "stride", "shape"),
    [
        ((5,), 1, (2, 1, 131)),
        ((4, 3), 2, (1, 2, 70, 6)),
        ((2, 2, 2), 1, (1, 1, 35, 3, 4)),
        ((3,), 1, (7, 1, 12)),
    ],
)
def test_slabs_give_the_same_iterates_as_the_whole(kernel, stride, shape, monkeypatch):
    monkeypatch.setenv("DEEPADMM_KERNEL", "off")
    net = da.ADMMNet([da.ConvDictionary(shape[1], 16, kernel, stride=stride).double()])
    signal, runs, real, windows = torch.randn(shape), [], convolution._window, []
    monkeypatch.setattr(convolution, "_window", lambda *span: windows.append(span) or real(*span))
    monkeypatch.setattr(convolution, "_SLAB_BYTES", 4000)
    for limit in (2**40, 0):
        monkeypatch.setattr(convolution, "_LARGE_BYTES", limit)
        with pytest.warns(da.ConvergenceWarning):
            runs.append(net.solve(signal, max_iterations=4))
        assert bool(windows) == (limit == 0)
    torch.testing.assert_close(runs[0].codes, runs[1].codes)
    torch.testing.assert_close(runs[0].objective, runs[1].objective)
