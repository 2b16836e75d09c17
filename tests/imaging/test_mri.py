"""The pretrained MRI model on what scanners give: weak coils, and an echo that is off centre."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import deepadmm as da
from deepadmm.imaging.kspace import echo_offset, looks_swapped, spirit_fill
from tests.scans import COLUMNS, LINES, RADII, ROWS, body, psnr, sensitivities, transformed

BODY, COILS = body(), sensitivities()


@torch.no_grad()
def restored(kspace, mask=LINES, coils=None, **options):
    kspace = torch.from_numpy(kspace * mask).reshape(1, -1, *BODY.shape)
    coils = None if coils is None else torch.from_numpy(np.complex64(coils))
    options = {"centred": True, **options}
    return da.load("mri")(kspace, torch.from_numpy(mask), coils, **options)[0, 0].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.0, 0.005])
@pytest.mark.parametrize("outside", [0, 1e-6, 1e-2, 0.1])
def test_the_background_stays_dark_where_coils_are_weak(outside, sigma):
    coils = COILS * np.where(RADII < 0.85, 1, outside)
    noise = np.random.default_rng(0).normal(0, sigma / 2**0.5, (*coils.shape, 2)) @ [1, 1j]
    image = restored(transformed(coils * BODY + noise), coils=coils, sigma=sigma)
    assert psnr(image, BODY) > 38
    assert abs(image[RADII >= 0.85]).max() < (0.08 if outside else 1e-6)


def test_an_object_is_found_where_coils_fade_to_a_tenth():
    coils = COILS * 0.1 ** (COLUMNS.clip(-0.7, 0.7) / 1.4 + 0.5)
    assert psnr(restored(transformed(coils * BODY), coils=coils), BODY) > 40


@pytest.mark.slow
@pytest.mark.parametrize("coils", [None, COILS], ids=["one coil", "four coils"])
@pytest.mark.parametrize("offset", [(5, 0), (0, -4), (-2, 9)])
def test_moving_k_space_with_its_mask_changes_only_the_phase(offset, coils):
    kspace = transformed(BODY * (1 if coils is None else coils))
    moved = restored(np.roll(kspace, offset, (-2, -1)), np.roll(LINES, offset[1]), coils)
    rows, columns = (np.arange(n) / n - 0.5 for n in BODY.shape)
    ramp = np.exp(2j * np.pi * np.add.outer(offset[0] * rows, offset[1] * columns))
    assert_allclose(moved, ramp * restored(kspace, coils=coils), atol=3e-3)


def test_only_a_clear_echo_beyond_the_centres_neighbours_counts():
    sizes = torch.ones(4, 9, 12)
    sizes[0, -4, 3] = sizes[1, 1, -1] = sizes[2, 0, -2] = 5
    sizes[3, 3, 3] = 1.2
    assert echo_offset(sizes).tolist() == [[-4, 3], [0, 0], [0, -2], [0, 0]]


@pytest.mark.parametrize(
    ("axes", "centred", "message"),
    [((), False, "centred=True"), ((0, 1), True, "centred=False"), ((1,), True, "ends of W,")],
)
def test_wrong_centring_gets_a_warning(axes, centred, message):
    kspace = np.fft.ifftshift(transformed(BODY) * LINES, axes) if axes else transformed(BODY)
    with pytest.warns(UserWarning, match=message):
        restored(kspace, kspace != 0, centred=centred)


def test_missing_lines_follow_from_the_fully_sampled_ones():
    block = torch.from_numpy(transformed(COILS * BODY)[:, 12:36, 20:44])
    known = torch.from_numpy(LINES[20:44]).expand(24, 24)
    miss = (spirit_fill(block, known) - block).norm()
    assert miss < 0.25 * (block * ~known).norm()


@pytest.mark.parametrize("image", [BODY, 2 + ROWS + COLUMNS + BODY])
def test_swapped_quadrants_are_recognised(image):
    image = torch.from_numpy(image)
    assert not looks_swapped(image)
    assert looks_swapped(torch.fft.fftshift(image))
