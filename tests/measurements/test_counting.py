"""A blurred scene is a rate of photons, so rounding must not make it negative."""

import pytest
import torch
from scipy.signal import convolve2d
from torch.testing import assert_close

from deepadmm.measurements import Blur, Downsample

BOX = torch.ones(3, 3) / 9
CAMERAS = [Blur(BOX), Blur(BOX, "valid", weight=5.0, loss="poisson"), Downsample(2, BOX)]


def dark_scene():
    scene = torch.zeros(2, 2, 18, 14)
    scene[..., 5:8, 5:8] = 50
    return scene


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_dark_scene_has_no_negative_rate_whatever_its_batch_holds(camera):
    scene = dark_scene()
    scene[1] *= -1
    rates = camera(scene)
    assert rates[0].min() >= 0
    assert_close(rates[1], -rates[0])


def test_a_kernel_with_negative_taps_keeps_its_negative_values():
    kernel, scene = torch.tensor([[1.0, -2.0], [0.5, 1.0]]), dark_scene()
    expected = torch.from_numpy(convolve2d(scene[0, 0], kernel, "valid"))
    assert_close(Blur(kernel, "valid")(scene)[0, 0], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("camera", CAMERAS)
def test_the_gradient_in_the_dark_is_the_adjoint(camera):
    rates = camera(scene := dark_scene().requires_grad_())
    weights = torch.randn_like(rates)
    assert_close(torch.autograd.grad(rates, scene, weights)[0], camera.adjoint(weights))
