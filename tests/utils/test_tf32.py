"""The flags belong to the process and some cannot be put back, so each case has its own."""

import multiprocessing

import pytest
import torch
import torch.nn.functional as F

import deepadmm as da
from deepadmm.utils.tensors import without_tf32

backends = torch.backends
NEW_STYLE = hasattr(backends, "fp32_precision")
OLD_SETTINGS = [
    "pass",
    "backends.cudnn.allow_tf32 = False",
    "backends.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('medium')",
]
NEW_SETTINGS = [
    "backends.fp32_precision = 'tf32'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cuda.matmul.fp32_precision = 'tf32'",
    "backends.cudnn.conv.fp32_precision = 'tf32'",
    "backends.mkldnn.conv.fp32_precision = 'bf16'",
]


def rounds():
    """Whether convolutions do, and whether matrix products do."""
    if not NEW_STYLE:
        return backends.cudnn.allow_tf32, torch.get_float32_matmul_precision() != "highest"
    pairs = (
        (backends.cudnn.conv, backends.mkldnn.conv),
        (backends.cuda.matmul, backends.mkldnn.matmul),
    )
    return tuple(any(one.fp32_precision in ("tf32", "bf16") for one in pair) for pair in pairs)


def flags():
    readings = ["cudnn.allow_tf32", "cuda.matmul.allow_tf32", "fp32_precision"]
    owners = "cudnn cudnn.conv cudnn.rnn cuda.matmul mkldnn.conv mkldnn.matmul"
    readings += [f"{owner}.fp32_precision" for owner in owners.split()]
    found = []
    for reading in ["torch.get_float32_matmul_precision()", *(f"backends.{r}" for r in readings)]:
        try:
            found.append(eval(reading))
        except (RuntimeError, AttributeError):
            found.append(None)
    return found


def check(setting):
    exec(setting)
    before = flags()
    with pytest.raises(KeyError), without_tf32():  # noqa: PT012
        with without_tf32():
            pass
        assert rounds() == (False, False)
        raise KeyError
    assert flags() == before
    if setting == "backends.fp32_precision = 'tf32'":  # what was inherited still is
        backends.fp32_precision = "ieee"
        assert not rounds()[1]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.parametrize("setting", OLD_SETTINGS + NEW_SETTINGS * NEW_STYLE)
def test_nothing_rounds_inside_and_the_settings_come_back(setting):
    process = multiprocessing.get_context("fork").Process(target=check, args=[setting])
    process.start()
    process.join()
    assert process.exitcode == 0


def test_solve_converges_where_convolutions_would_round(monkeypatch):
    exact, calls = F.conv2d, []

    def convolve(*arguments, **keywords):
        calls.append(rounds()[0])
        return exact(*arguments, **keywords)

    monkeypatch.setattr(F, "conv2d", convolve)
    net, signal = da.ADMMNet([da.ConvDictionary(1, 16, (3, 3))]), torch.randn(1, 1, 8, 8)
    net(signal)
    assert set(calls) == {True}
    calls.clear()
    assert net.solve(signal).converged.all()
    assert set(calls) <= {False}


def test_factorisations_do_not_round(monkeypatch):
    exact, calls = torch.linalg.inv_ex, []
    monkeypatch.setattr(torch.linalg, "inv_ex", lambda a: calls.append(rounds()[1]) or exact(a))
    torch.set_float32_matmul_precision("high")
    try:
        da.ADMMNet([da.DenseDictionary(4, 6)])(torch.randn(2, 4))
        assert rounds()[1]
    finally:
        torch.set_float32_matmul_precision("highest")
    assert calls == [False]
