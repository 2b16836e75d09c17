"""The kernel's brightness hint and its gradients, against PyTorch's convolution."""

import pytest
import torch
import torch.nn.functional as F

import deepadmm as da
from deepadmm.backends.native import brightness
from deepadmm.imaging.models.brightness_hint import BrightnessHint


def by_definition(image, weight):
    features = torch.cat([(10 * image).asinh() / 2 - 1, (4 * image).tanh()], 1)
    stride = [taps - 2 for taps in weight.shape[2:]]
    return F.conv2d(F.pad(features, [1] * 4, "circular"), weight, stride=stride)


def case(size=(50, 14), stride=(2, 2), width=32, dtype=torch.double):
    image = torch.randn(2, 1, *size, dtype=dtype)
    hint = BrightnessHint(width, stride, image)
    return hint, (image.requires_grad_(), torch.randn_like(hint.weight).requires_grad_())


def with_gradients(function, inputs):
    maps = function(*inputs)
    return maps, *torch.autograd.grad(maps, inputs, maps.detach().sin())


@pytest.mark.parametrize(
    ("size", "stride", "width"),
    [((50, 14), (2, 2), 32), ((13, 9), (1, 3), 5), ((8, 7), (4, 1), 17), ((2, 2), (2, 2), 3)],
)
def test_the_maps_and_their_gradients_follow_the_definition(build, calls, size, stride, width):
    hint, inputs = case(size, stride, width)
    torch.testing.assert_close(with_gradients(hint, inputs), with_gradients(by_definition, inputs))
    assert calls.count("run_brightness") == 2


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 1e6])
def test_float32_is_accurate_at_any_brightness(build, scale):
    hint, (image, weight) = case(dtype=torch.float32)
    wanted = by_definition(scale * image.double(), weight.double())
    assert (hint(scale * image, weight) - wanted).norm() < 1e-6 * wanted.norm()


def test_the_result_does_not_depend_on_the_threads(build, monkeypatch):
    monkeypatch.setattr(brightness, "_PIXELS_PER_THREAD", 1)
    (hint, inputs), runs = case(dtype=torch.float32), []
    for threads in (3, 1):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        runs.append(with_gradients(hint, inputs))
    torch.testing.assert_close(*runs, rtol=0, atol=0)


def test_second_derivatives_and_batched_gradients_are_right(build):
    hint, inputs = case((4, 2), width=1)
    assert torch.autograd.gradcheck(hint, inputs, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(hint, inputs, fast_mode=True)


def test_another_backend_leaves_the_kernel_out(build, calls):
    hint, inputs = case()
    with da.backends.use("fused"):
        torch.testing.assert_close(hint(*inputs), by_definition(*inputs))
    assert "run_brightness" not in calls
