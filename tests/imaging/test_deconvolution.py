"""``deconvolve`` against scikit-image's Richardson–Lucy, planted scenes and finite differences."""

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der
from scipy.signal import convolve
from skimage.restoration import richardson_lucy

from deepadmm.imaging import PhotonNoise, deconvolve
from deepadmm.imaging.deconvolution import tile
from deepadmm.imaging.deconvolution import volume as volumes
from deepadmm.imaging.deconvolution.lbfgs import minimise
from deepadmm.imaging.deconvolution.likelihood import Likelihood
from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.roughness import Roughness
from tests.microscope import (
    GAIN,
    OFFSET,
    PSF,
    distances,
    gaussian,
    isolated_points,
    recorded,
    shell,
)

CAMERA = PhotonNoise(GAIN, OFFSET)


def photons(values):
    return (np.asarray(values, float) - OFFSET) / GAIN


def test_lbfgs_finds_the_minimum_of_rosenbrocks_function():
    def objective(x):
        return rosen(x.numpy()), torch.from_numpy(rosen_der(x.numpy()))

    found = minimise(objective, torch.zeros(4, dtype=torch.float64), 200)
    torch.testing.assert_close(found, torch.ones_like(found), atol=1e-5, rtol=0)


@pytest.mark.parametrize("term", ["likelihood", "roughness", "first roughness"])
@pytest.mark.parametrize("depth", [1, 5])
def test_the_gradients_match_finite_differences(term, depth):
    counts = torch.poisson(torch.full((depth, 6, 7), 3.0)).double()
    counts[0, 2, 3] = torch.nan
    psf = Psf(torch.rand(min(depth, 3), 2, 3))
    scene, pilot, step = 9 * torch.rand(3, *psf.padded_shape(counts.shape), dtype=torch.float64)
    function = Likelihood(counts, psf, 0.5)
    if term != "likelihood":
        function = Roughness(pilot, 0.5, 0.3, dispersion=2, is_blurred=term != "roughness")
    change = function(scene + 1e-6 * step)[0] - function(scene - 1e-6 * step)[0]
    assert change / 2e-6 == pytest.approx(float((function(scene)[1] * step).sum()), rel=1e-5)


def test_the_likelihood_is_that_of_a_valid_convolution():
    kernel, counts = np.random.default_rng(0).random((3, 3, 5)), torch.full((4, 5, 6), 2.0).double()
    psf = Psf(torch.from_numpy(kernel))
    scene = torch.rand(psf.padded_shape(counts.shape), dtype=torch.float64)
    around = scene.roll((1, 1, 2), (0, 1, 2))[:6, :7, :10].numpy()
    rates = convolve(around, kernel / kernel.sum(), "valid") + 0.5
    deviance = (rates - 2.5 - 2.5 * np.log(rates / 2.5)).sum()
    assert Likelihood(counts, psf, 0.499)(scene)[0] == pytest.approx(deviance)  # it adds 0.001


def test_the_gradients_noise_matches_its_spread_over_many_recordings():
    psf = Psf(torch.rand(3, 3, 3))
    scene = 20 + 200 * torch.rand(psf.padded_shape((4, 5, 6)), dtype=torch.float64) ** 8
    rates = Likelihood(torch.ones(4, 5, 6).double(), psf, 0).rates(scene)
    rates[1, 2] = torch.nan
    draws = [Likelihood(torch.poisson(rates.nan_to_num()) + 0 * rates, psf, 0) for _ in range(800)]
    spread = torch.stack([each(scene)[1] for each in draws]).std(0)
    expected = draws[0].gradient_noise(scene)
    torch.testing.assert_close(spread[:4, :5, :6], expected[:4, :5, :6], rtol=0.12, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [0.05, 1, 20])
def test_it_beats_richardson_lucy_at_its_best(brightness):
    scene = brightness * shell((20, 28, 28))
    stack = recorded(scene)
    counts, truth = photons(stack), scene + 0.5
    theirs = min(
        np.linalg.norm(richardson_lucy(counts, PSF, n, clip=False) - truth)
        for n in (3, 5, 8, 12, 20, 30, 50, 80, 130, 200)
    )
    assert np.linalg.norm(photons(deconvolve(stack, PSF)) - truth) < 0.95 * theirs


@pytest.mark.parametrize("brightness", [500, pytest.param(20000, marks=pytest.mark.slow)])
def test_it_beats_richardson_lucy_on_isolated_points(brightness):
    scene = isolated_points((16, 24, 24), brightness)
    stack = recorded(scene + 5)
    counts, truth = photons(stack), scene + 5.5
    theirs = min(
        np.linalg.norm(richardson_lucy(counts, PSF, n, clip=False) - truth)
        for n in (10, 30, 100, 300, 1000)
    )
    assert np.linalg.norm(photons(deconvolve(stack, PSF, CAMERA)) - truth) < 0.5 * theirs


@pytest.mark.slow
def test_a_filament_beside_points_does_not_break_into_beads():
    scene = np.concatenate([isolated_points((16, 24, 60), 4000), np.zeros((16, 24, 20))], -1)
    points = scene > 0
    scene[7:9, :, 70:72] = 40
    result = photons(deconvolve(recorded(scene + 2), PSF, CAMERA))
    assert np.median(result[points]) > 3500
    along = result[5:11, 3:-3, 68:74].sum((0, 2))
    assert along.std() < 0.15 * along.mean()


def test_a_thin_shell_is_not_taken_for_points(monkeypatch):
    """With too high an offset, the fit of points predicts this shell better than the smooth one."""
    stack, camera = recorded(shell((10, 16, 16), 3)), PhotonNoise(GAIN, OFFSET + 4.4)
    result = deconvolve(stack, PSF, camera)
    monkeypatch.setattr(tile, "fit_points", lambda likelihood, smooth, strength: smooth)
    torch.testing.assert_close(result, deconvolve(stack, PSF, camera))


def test_points_in_one_plane_are_found():
    scene = isolated_points((40, 40), 2000)
    kernel = gaussian((1.5, 1.5), (5, 5))
    result = photons(deconvolve(recorded(scene + 5, kernel), kernel, CAMERA))
    assert np.linalg.norm(result - scene - 5.5) < 0.2 * np.linalg.norm(scene)


def test_a_shell_comes_out_hollow_and_keeps_its_light():
    scene = shell(radius=3)
    stack = recorded(scene, psf := gaussian((2.2, 1.5, 1.5), (7, 5, 5)))
    result = deconvolve(stack, psf).numpy()
    inside = distances(scene.shape, (8, 12, 12)) < 1.5
    before, after = (
        photons(x)[inside].mean() / photons(x)[scene > 0].mean() for x in (stack, result)
    )
    assert before > 0.9
    assert after < 0.3
    assert result.min() >= 0
    assert result.sum(dtype=float) == pytest.approx(stack.sum(), rel=1e-5)


def test_light_at_one_face_does_not_reach_the_opposite_one():
    scene = np.zeros((16, 24, 24))
    scene[:2, :3, :3] = 5000
    result = photons(deconvolve(recorded(scene), PSF, CAMERA))
    assert result[:2, :3, :3].mean() > 1000
    assert max(result[-3:].max(), result[:, -3:].max(), result[..., -3:].max()) < 3


@pytest.mark.parametrize("padding", [(0, 0), (1, 0), (0, 1)])
def test_a_point_stays_where_it_is_under_a_lopsided_psf(padding):
    psf = PSF * (1 + 0.25 * np.arange(-3, 4))
    scene = np.zeros((16, 24, 24))
    scene[7, 9, 14] = 1e5
    result = deconvolve(recorded(scene, psf), np.pad(psf, padding), CAMERA)
    assert np.unravel_index(int(result.argmax()), scene.shape) == (7, 9, 14)
    assert photons(result).max() > 0.9e5


@pytest.mark.slow
def test_tiles_leave_no_seam(monkeypatch):
    scene = np.tile(shell(), (1, 1, 4))[..., 10:] + 5
    stack = recorded(scene)
    whole = photons(deconvolve(stack, PSF, CAMERA))
    for name in ("_SMALL_TILE", "_LARGE_TILE"):
        monkeypatch.setattr(volumes, name, 40_000)
    spans = volumes._spans(scene.shape, Psf(torch.from_numpy(PSF)))
    assert len(spans[2]) > 2
    tiled = photons(deconvolve(stack, PSF, CAMERA))
    errors = [np.linalg.norm(each - scene, axis=(0, 1)) for each in (tiled, whole)]
    assert (errors[0] < 1.15 * errors[1] + 0.02 * errors[1].max()).all()


@pytest.mark.parametrize(
    "shape", [(64, 512, 512), (300, 2048, 2048), (1, 9000, 9000), (900, 90, 700)]
)
@pytest.mark.parametrize("side", [9, 161])
def test_the_tiles_fit_in_memory_and_their_weights_add_up(shape, side):
    psf = Psf(torch.ones([min(side, size) for size in shape]))
    spans = volumes._spans(shape, psf)
    largest = [max(len(weights) for _, weights in axis) for axis in spans]
    assert np.prod(psf.padded_shape(largest)) <= volumes._LARGE_TILE
    for size, axis in zip(shape, spans, strict=True):
        total = torch.zeros(size)
        for span, weights in axis:
            total[span] += weights
        torch.testing.assert_close(total, torch.ones(size))


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_the_units_do_not_matter(scale):
    stack = recorded(shell((10, 16, 16), 3)).astype("f8")
    expected, found = (deconvolve(each * stack, PSF).numpy() / each for each in (1, scale))
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected - OFFSET)


@pytest.mark.parametrize("noise", [0, 4])
def test_data_without_photon_noise_is_sharpened_too(noise):
    scene = shell()
    blurred = np.random.default_rng(0).normal(convolve(scene, PSF, "same"), noise).astype("f4")
    result = deconvolve(blurred, PSF).numpy()
    assert result.min() >= 0
    assert np.linalg.norm(result - scene) < 0.65 * np.linalg.norm(blurred - scene)


def test_missing_voxels_stay_missing_and_spoil_nothing():
    stack = recorded(shell()).astype("f4")
    whole = deconvolve(stack, PSF).numpy()
    stack[8, 12, 7:9] = np.nan
    result = deconvolve(stack, PSF).numpy()
    np.testing.assert_array_equal(np.isnan(result), np.isnan(stack))
    assert np.linalg.norm(np.nan_to_num(result - whole)) < 0.1 * np.linalg.norm(whole - OFFSET)


def test_a_constant_volume_is_unchanged():
    assert (deconvolve(torch.full((9, 9, 9), 7), PSF) == 7).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.rand(8, 20, 20), PSF), "the PSF, 9×7×7, is larger than the stack, 8×20×20"),
        ((torch.rand(20, 20), PSF), r"both \(depth, H, W\)"),
        ((torch.rand(9, 20, 20), 0 * PSF), "positive sum"),
        ((torch.rand(9, 20, 20), np.nan * PSF), "psf"),
        ((torch.rand(9, 20, 20), PSF, CAMERA), "the offset, 100, is not below"),
        ((torch.rand(9, 20, 20), PSF, PhotonNoise(-1)), "not negative"),
        ((torch.rand(9, 20, 20) - 2, PSF), "every value is negative"),
        ((torch.rand(9, 20, 20), PSF, 2.0), "must be a PhotonNoise"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(*arguments)


@pytest.mark.parametrize("depth", [-1, 1])
def test_a_bright_object_at_a_face_does_not_change_a_spot_far_from_it(depth):
    """The object lies just outside, so its light enters, or just inside, so its light leaves."""
    scene = np.zeros((24, 28, 28))
    scene[14, 20, 20], scene[4 + depth, 6, 6] = 5000, 2e5
    stack = recorded(scene)[4:20]
    result = deconvolve(stack, PSF, CAMERA).numpy()
    assert (photons(result)[7:14, 17:24, 17:24] - 0.5).sum() == pytest.approx(5000, rel=0.05)
    assert result.sum(dtype=float) == pytest.approx(stack.sum(), rel=1e-5)


def test_a_background_that_was_subtracted_too_far_does_not_dim_a_spot():
    scene = np.zeros((16, 24, 24))
    scene[8, 12, 12] = 20000
    stack = np.random.default_rng(0).poisson(convolve(scene, PSF, "same").clip(0) + 20) - 22.0
    with pytest.warns(UserWarning, match="before any background was subtracted"):
        result = deconvolve(stack, PSF)
    assert result.min() >= 0
    assert float(result[5:12, 9:16, 9:16].sum()) == pytest.approx(20000, rel=0.06)


@pytest.mark.parametrize("blank", [np.s_[-2:], np.s_[..., :4]])
def test_blank_slices_and_borders_of_zeros_are_kept_and_spoil_nothing(blank):
    stack = recorded(shell() + 10)
    whole = deconvolve(stack, PSF).numpy()
    stack[blank] = whole[blank] = 0
    result = deconvolve(stack, PSF).numpy()
    assert not result[blank].any()
    middle = np.s_[2:12, 4:20, 6:20]
    assert np.linalg.norm((result - whole)[middle]) < 0.15 * np.linalg.norm(whole[middle] - OFFSET)
