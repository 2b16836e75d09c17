"""Every model that ships, with its own weights."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.data.degradations.mri import cartesian_mask
from deepadmm.io.images.jpeg import standard_table
from deepadmm.io.models.saved import PRETRAINED
from deepadmm.measurements import Blur, Downsample, Fourier, Jpeg, Mask
from deepadmm.measurements.kernels import bicubic_kernel
from tests.cuda.comparing import in_precisions
from tests.cuda.problems import photographs

SIDE = 48


def noisy(channels, sigma):
    clean = photographs(1, channels, SIDE)
    return clean + 0.1 * torch.randn_like(clean), sigma


def compressed():
    table = torch.tensor(standard_table(20)).float()
    jpeg = Jpeg(table / 255)
    return jpeg.adjoint(jpeg.quantise(photographs(1, 1, SIDE) - 0.5)) + 0.5, table


def measured(measurement):
    data = measurement(photographs(1, 1, SIDE))
    return data + 0.01 * torch.randn_like(data), measurement, 0.01


def kspace(coils=None):
    mask = torch.as_tensor(cartesian_mask((SIDE, SIDE), 0.4, np.random.default_rng(0)))
    image = photographs(1, 1, SIDE)
    image = torch.polar(image, torch.linspace(0, 2, SIDE).expand_as(image))
    return Fourier(mask, coils)(image), mask, coils


def coils():
    ramp = torch.linspace(0.2, 1.3, SIDE).expand(SIDE, SIDE)
    return torch.polar(torch.stack([ramp.cos(), ramp.sin()]), torch.stack([ramp.T, -ramp.T]))


CALLS = {
    ("denoise", "grey"): lambda: noisy(1, 0.1),
    ("denoise", "colour-blind"): lambda: noisy(3, None),
    ("denoise-colour", "colour"): lambda: noisy(3, 0.1),
    ("denoise-v1", "grey"): lambda: noisy(1, 0.1),
    ("camera", "colour"): lambda: noisy(3, 0.1),
    ("jpeg", "grey"): compressed,
    ("jpeg-v1", "grey"): compressed,
    ("reconstruct", "mask"): lambda: measured(Mask(torch.rand(SIDE, SIDE) < 0.5)),
    ("reconstruct", "blur"): lambda: measured(Blur(torch.eye(5) / 5)),
    ("reconstruct", "valid-blur"): lambda: measured(Blur(torch.eye(5) / 5, "valid")),
    ("reconstruct", "downsample"): lambda: measured(Downsample(2, bicubic_kernel(2))),
    ("mri", "one-coil"): kspace,
    ("mri", "coils"): lambda: kspace(coils()),
}


def test_no_model_is_left_out():
    assert {name for name, _ in CALLS} == set(PRETRAINED)


@in_precisions()
@pytest.mark.parametrize(("name", "case"), CALLS)
def test_each_model(name, case, precision, compare):
    # Most of an image passes through a model unchanged, so its error is smaller than a code's.
    precision = precision._replace(output_tolerance=precision.output_tolerance / 3)
    compare.call(precision, da.load(name).requires_grad_(), *CALLS[name, case]())


@pytest.mark.parametrize("name", PRETRAINED)
def test_each_model_is_saved_from_the_device(name, device, tmp_path):
    with device.running():
        da.save(da.load(name).to(device.name), tmp_path / "model")
    saved = da.load(tmp_path / "model").state_dict()
    torch.testing.assert_close(saved, da.load(name).state_dict(), rtol=0, atol=0)
