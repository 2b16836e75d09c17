"""A measurement's tensor goes to the network's device once, and again only when it changes."""

import gc
import weakref

import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix
from deepadmm.measurements.constants import matched
from tests.problems import gradients
from tests.spying import Spy

KINDS = {
    "mask": (Mask, lambda: torch.rand(8, 8) > 0.3),
    "fourier": (Fourier, lambda: torch.rand(8, 8) > 0.3),
    "blur": (Blur, lambda: torch.rand(3, 3)),
    "jpeg": (Jpeg, lambda: torch.rand(8, 8) + 0.5),
    "matrix": (lambda matrix: Matrix(matrix, signal_shape=(1, 8, 8)), lambda: torch.randn(20, 64)),
}


def problem(name):
    kind, draw = KINDS[name]
    net, values = da.ADMMNet([da.ConvDictionary(1, 4, (3, 3))], iterations=3).double(), draw()
    return net, kind(values)(torch.randn(2, 1, 8, 8).double()), kind, values


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_one_copy_to_the_device_serves_every_pass(name):
    net, data, kind, values = problem(name)
    net, data = net.to("meta"), data.to("meta")
    with Spy() as spy:
        for _ in range(3):
            net(data, kind(values))
    assert sum(len({x.device for x in tensors}) > 1 for _, tensors in spy.calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("change", ["in place", "data", "numpy", "load", "assignment"])
@pytest.mark.parametrize("name", KINDS)
def test_a_copy_is_never_stale(name, change):
    net, data, kind, values = problem(name)
    measurement, new = kind(values), KINDS[name][1]()
    with torch.inference_mode():
        net(data, measurement)
    gradients(net, data, measurement)
    if change == "in place":
        values.copy_(new)
    elif change == "data":
        values.data = new.clone()
    elif change == "numpy":
        values.numpy()[...] = new.numpy()
    elif change == "load":
        measurement.load_state_dict(kind(new).state_dict())
    else:
        setattr(measurement, *measurement.state_dict(), new.clone())
    torch.testing.assert_close(gradients(net, data, measurement), gradients(net, data, kind(new)))


def test_a_copy_is_freed_with_its_source():
    values = torch.rand(3)
    copy = weakref.ref(matched(values, values.double()))
    assert copy() is not None
    del values
    gc.collect()
    assert copy() is None
