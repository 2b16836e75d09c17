"""The batches that ``reconstruct`` and ``mri`` learn from."""

import numpy as np
import pytest
import scipy.signal
import skimage.data
import torch
from torch.testing import assert_close

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.degradations.mri import augment

PICTURE = torch.from_numpy(skimage.data.camera()[100:148, 200:248] / 255).float()[None]


def test_a_real_blur_is_scipys_valid_convolution():
    random = np.random.default_rng(0)
    assorted = build_degradation(DegradationConfig("assorted"), PICTURE.shape, True)
    batches = [assorted(PICTURE[None], random) for _ in range(40)]
    blurs = [batch for batch in batches if "kernel" in batch]
    assert {assorted.measurement(batch).border for batch in blurs} == {"circular", "valid"}
    for batch in blurs:
        kernel = batch["kernel"][0, 0]
        assert float(kernel.sum()) == pytest.approx(1)
        if assorted.measurement(batch).border == "valid":
            expected = scipy.signal.convolve(PICTURE[0], kernel, "valid")
            assert_close(batch["observed"][0, 0], torch.from_numpy(expected))
        else:
            assert batch["observed"].shape == batch["clean"].shape


def test_scans_differ_in_contrast_resolution_and_background():
    random = np.random.default_rng(0)
    scans = torch.stack([augment(PICTURE, random) for _ in range(60)]).flatten(1)
    assert 0 <= scans.min() < scans.max() < 1.5
    likeness = torch.corrcoef(torch.cat([PICTURE.flatten(1), scans]))[0, 1:]
    assert likeness.min() < 0.5 < 0.99 < likeness.max()
    assert ((scans == 0).float().mean(1) > 0.1).any()
    finest = torch.fft.fft2(scans.reshape(-1, 48, 48))[:, 20:29, 20:29].abs().mean((1, 2))
    assert finest.max() > 30 * finest.min()


@pytest.mark.parametrize("picture", [PICTURE, 0 * PICTURE, PICTURE[:, :20]])
def test_noiseless_k_space_is_numpys_transform_of_the_truth(picture):
    mri = build_degradation(DegradationConfig("mri"), picture.shape, True)
    batch = mri(picture.expand(8, -1, -1, -1), np.random.default_rng(0))
    spectrum = torch.from_numpy(np.fft.fft2(batch["clean"].numpy(), norm="ortho"))
    assert_close(batch["observed"], (spectrum * batch["mask"]).cfloat())
