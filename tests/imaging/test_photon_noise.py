"""The estimate of photon noise recovers planted parameters, and denoising keeps the brightness."""

import numpy as np
import pytest
import torch
from scipy import ndimage, stats
from skimage import data

import deepadmm as da
from deepadmm.imaging import PhotonNoise, denoise_counts, estimate_photon_noise
from deepadmm.imaging.noise.anscombe import anscombe, inverse_anscombe
from deepadmm.imaging.noise.detection import detect_noise

SCENE = (data.camera()[40:296, 150:406] / 255) ** 2


def recorded(photons, noise, scene=SCENE, seed=0):
    random = np.random.default_rng(seed)
    values = noise.gain * random.poisson(photons * scene)
    values = values + random.normal(noise.offset, noise.read_noise, scene.shape)
    return torch.from_numpy(values).float()[None, None]


@pytest.mark.parametrize("photons", [2, 20, 200])
@pytest.mark.parametrize("noise", [PhotonNoise(1), PhotonNoise(3.5, 100), PhotonNoise(1e-6, 2e-5)])
def test_the_gain_and_the_offset_are_found(photons, noise):
    found = estimate_photon_noise(recorded(photons, noise))
    assert found.gain == pytest.approx(noise.gain, rel=0.1)
    assert abs(found.offset - noise.offset) < 0.01 * photons * noise.gain


def test_the_read_noise_is_found_once_the_offset_is_given():
    images = recorded(50, PhotonNoise(2, 100, 5))
    assert estimate_photon_noise(images, offset=100) == pytest.approx((2, 100, 5), rel=0.1)
    assert estimate_photon_noise(images, 2, 100) == (2, 100, pytest.approx(5, rel=0.1))
    # Without the offset, the variance at each brightness is still right.
    variances = estimate_photon_noise(images).variance(torch.tensor([100.0, 150.0]))
    assert variances.tolist() == pytest.approx([25, 125], rel=0.12)


def test_saturated_and_missing_pixels_do_not_bias_the_gain():
    images = recorded(100, PhotonNoise(4)).clamp_max(255)
    images[..., :60, :60] = torch.nan
    assert (images == 255).float().mean() > 0.1
    assert estimate_photon_noise(images).gain == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.rand(5, 5),), "too small or too uniform"),
        ((torch.ones(64, 64),), "too small or too uniform"),
        ((torch.rand(64),), r"\(\.\.\., H, W\)"),
        ((torch.rand(64, 64), 0), "gain must be positive"),
        ((torch.rand(64, 64), 1, np.nan), "offset must be finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_photon_noise(*arguments)


@pytest.mark.parametrize("rate", [0.5, 1, 2, 5, 30, 1000])
def test_the_transform_has_unit_variance_and_an_unbiased_inverse(rate):
    noise, counts = PhotonNoise(3, 10), np.arange(2000)
    chances = torch.from_numpy(stats.poisson.pmf(counts, rate))
    transformed = anscombe(torch.from_numpy(3.0 * counts + 10), noise)
    mean = chances @ transformed
    assert (inverse_anscombe(mean, noise) - 10) / 3 == pytest.approx(rate, rel=0.005, abs=0.05)
    if rate >= 2:
        assert chances @ (transformed - mean).square() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("gain", [0, 1e-9])
def test_the_transform_is_linear_for_gaussian_noise(gain):
    values, noise = torch.linspace(-1, 2, 7), PhotonNoise(gain, 0.5, 0.1)
    torch.testing.assert_close(anscombe(values, noise), (values - 0.5) / 0.1)
    torch.testing.assert_close(inverse_anscombe(anscombe(values, noise), noise), values)


@pytest.mark.parametrize("photons", [1, 10, 100])
def test_denoising_beats_a_gaussian_model_and_keeps_dark_regions(photons):
    scene, model = SCENE[:128, :128], da.load("denoise")
    images, truth = recorded(photons, PhotonNoise(5), scene), torch.tensor(5 * photons * scene)
    with torch.no_grad():
        ours = denoise_counts(model, images)[0, 0]
        level = (images - truth).std().float()
        plain = level / 0.1 * model(images * 0.1 / level, 0.1)[0, 0]
    assert (ours - truth).norm() < 0.9 * (plain - truth).norm()
    assert ours.mean().item() == pytest.approx(images.mean().item(), rel=0.005)
    # Any denoiser blurs edges at one photon, so this leaves out the pixels beside a bright one.
    dark = torch.from_numpy(ndimage.maximum_filter(scene, 9) < 0.3)
    assert ours[dark].mean().item() == pytest.approx(
        truth[dark].mean().item(), abs=0.01 * 5 * photons
    )


def test_the_brightness_is_kept_for_a_photomultiplier():
    """Each photon gives a random charge, so the noise is far from Poisson."""
    random = np.random.default_rng(0)
    charge = random.gamma(random.poisson(3 * SCENE[:128, :128]) + 1e-9)
    images = torch.from_numpy(charge).float()[None, None]
    with torch.no_grad():
        restored = denoise_counts(da.load("denoise"), images)
    assert restored.mean().item() == pytest.approx(images.mean().item(), rel=0.005)


@pytest.mark.parametrize("sigma", [5, 25, 50])
@pytest.mark.parametrize("name", ["camera", "coins", "moon", "text"])
def test_clipped_gaussian_noise_is_not_taken_for_photon_noise(name, sigma):
    clean = getattr(data, name)()[:256, :256]
    noisy = np.random.default_rng(0).normal(clean, sigma).round().clip(0, 255)
    images = torch.from_numpy(noisy / 255).float()[None, None]
    assert detect_noise(images, lambda tiles, _: tiles, faintest=0.001).photon is None


@pytest.mark.parametrize("photons", [0.5, 3, 50])
def test_photon_noise_is_detected(photons):
    images = recorded(photons, PhotonNoise(0.2 / photons))
    found = detect_noise(images, lambda tiles, _: tiles, faintest=0.001).photon
    assert found.gain == pytest.approx(0.2 / photons, rel=0.12)


@pytest.mark.parametrize("photons", [1, 20, 200])
def test_a_border_of_zeros_does_not_bias_the_estimate(photons):
    images = recorded(photons, PhotonNoise(2, 100, 1))
    whole = estimate_photon_noise(images)
    images[..., :13] = images[..., :11, :] = 0
    assert estimate_photon_noise(images) == pytest.approx(whole, rel=0.05)
