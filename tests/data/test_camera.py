import numpy as np
import pytest
import torch

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.imaging.colour import to_opponent
from deepadmm.imaging.noise.levels import camera_sigma


def test_the_noise_is_correlated_coarser_in_colour_and_about_at_its_level():
    grey = torch.full((100, 3, 64, 64), 0.5)
    camera = build_degradation(DegradationConfig(sigma=10.0, camera=True), (3, 64, 64), True)
    batch = camera(grey, np.random.default_rng(0))
    clean, noisy, sigma = batch["clean"], batch["observed"], batch["sigma"]
    has_noise = (noisy != clean).flatten(1).any(1)
    assert 0.75 < has_noise.float().mean() < 0.95
    assert 0.95 < (camera_sigma(noisy[has_noise]) / sigma[has_noise]).median() < 1.4
    noise = to_opponent(noisy - clean)
    brightness, *colours = (noise * noise.roll(1, -1)).sum((0, 2, 3)) / noise.square().sum(
        (0, 2, 3)
    )
    assert 0.25 < brightness < min(colours)


def test_the_estimate_reads_white_noise_without_bias():
    noise = 0.5 + 0.05 * torch.randn(1, 3, 256, 256)
    assert camera_sigma(noise).item() == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize(
    ("options", "shape", "cause"),
    [
        ({"sigma": 5}, (1, 8, 8), "data.channels 3"),
        ({}, (3, 8, 8), "positive sigma"),
        ({"sigma": 5, "measurement": "mask"}, (3, 8, 8), "needs null"),
    ],
)
def test_what_it_cannot_go_with_is_named(options, shape, cause):
    with pytest.raises(ValueError, match=cause):
        build_degradation(DegradationConfig(camera=True, **options), shape, True)
