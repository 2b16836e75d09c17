"""``restore --blur`` with a kernel that does not fit, or is stored in another convention."""

import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve2d
from skimage import data

from deepadmm.jobs.restore.inverse import read_blur
from deepadmm.jobs.restore.kernel_checks import has_background

SCENE = data.camera()[100:172, 200:272] / 1.0
SHAKE = np.zeros((9, 9))
SHAKE[2:7, 2], SHAKE[6, 2:8] = (4, 2, 1, 1, 1), 1
BELL = np.exp(-np.add.outer(*[(np.arange(15) - 7) ** 2] * 2) / 4)


def save(values, name):
    if name.endswith(".tif"):  # a camera's offset, in small units
        tifffile.imwrite(name, np.float32(1e-6 * (values.round() + 3000)))
    else:
        Image.fromarray(np.uint8(values.clip(0, 255).round())).save(name, quality=98)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_gaussian_that_is_too_wide_gets_a_warning(name, deepadmm):
    save(SCENE, name)
    status, _, errors = deepadmm(f"restore {name} --blur 2 -o out.tif")
    assert status == 0
    assert f"{name}: the result has ripples" in errors[-1]
    assert "narrower" in errors[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("sigma", [0, 8])
def test_the_right_gaussian_gets_no_warning(name, sigma, deepadmm):
    save(np.random.default_rng(0).normal(gaussian_filter(SCENE, 2), sigma), name)
    assert deepadmm(f"restore {name} --blur 2 -o out.tif")[::2] == (0, [])


def test_a_shake_gets_a_warning_only_on_an_image_with_another_blur(deepadmm):
    save(convolve2d(SCENE, SHAKE / SHAKE.sum(), "valid"), "shaken.png")
    save(gaussian_filter(SCENE, 0.7), "soft.png"), np.save("k.npy", SHAKE)
    assert deepadmm("restore shaken.png --blur k.npy -o right.png")[::2] == (0, [])
    assert "turned by 180°" in deepadmm("restore soft.png --blur k.npy -o wrong.png")[2][0]


def test_a_wide_kernel_under_a_scale_is_undone_or_named(deepadmm):
    blocks = 36, 2, 36, 2
    small = gaussian_filter(SCENE, 1.9).reshape(blocks).mean((1, 3))
    save(np.random.default_rng(0).normal(small, 2), "soft.png")
    assert deepadmm("restore soft.png --scale 2 --blur 2 -o out.png")[::2] == (0, [])
    with Image.open("out.png") as image:
        assert np.std(np.asarray(image) - SCENE) < np.std(np.kron(small, np.ones((2, 2))) - SCENE)
    save(SCENE.reshape(blocks).mean((1, 3)), "sharp.png")
    assert "ripples" in deepadmm("restore sharp.png --scale 2 --blur 3 -o wrong.png")[2][0]


@pytest.mark.parametrize(
    "kernel", [BELL, BELL[5:10, 5:10], BELL[7:8], SHAKE + np.eye(9) * (abs(np.arange(9) - 4) < 3)]
)
def test_a_kernel_with_its_centre_in_the_corner_is_centred(kernel, tmp_path):
    np.save(tmp_path / "k.npy", np.fft.ifftshift(kernel))
    with pytest.warns(UserWarning, match=r"k\.npy has its centre in the corner"):
        assert_allclose(read_blur(str(tmp_path / "k.npy")), kernel / kernel.sum(), atol=1e-7)


def test_the_origin_of_an_even_kernel_goes_to_the_tap_before_the_middle(tmp_path):
    np.save(tmp_path / "k.npy", np.fft.ifftshift(np.pad(BELL, (1, 0))))
    with pytest.warns(UserWarning, match="in the corner"):
        found = read_blur(str(tmp_path / "k.npy"))
    assert_allclose(found, np.pad(BELL, (0, 1)) / BELL.sum(), atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kernel",
    [
        SHAKE[2:7, 2:8],
        np.diag([5.0, 2, 1, 1, 2, 4]),
        [[1.0, 0, 0, 0, 0.5]],
        np.ones((3, 3)),
        [[1.0]],
    ],
)
def test_a_kernel_that_reaches_its_edges_is_kept(kernel, tmp_path):
    np.save(tmp_path / "k.npy", kernel)
    assert_allclose(read_blur(str(tmp_path / "k.npy")), kernel / np.sum(kernel), atol=1e-7)


def test_a_kernel_that_is_padded_on_one_side_gets_a_warning(tmp_path):
    np.save(tmp_path / "k.npy", np.pad(BELL, (0, 16)))
    with pytest.warns(UserWarning, match="8 pixels from its middle"):
        read_blur(str(tmp_path / "k.npy"))


DISC = 1.0 * (np.add.outer(*[(np.arange(9) - 4) ** 2] * 2) <= 4.5**2)


@pytest.mark.parametrize(
    ("kernel", "shift"),
    [(DISC, np.fft.ifftshift), (DISC, np.fft.fftshift), (BELL, np.fft.fftshift)],
    ids=["disc", "disc by fftshift", "Gaussian by fftshift"],
)
def test_a_flat_top_or_the_other_shift_is_centred_too(kernel, shift, tmp_path):
    np.save(tmp_path / "k.npy", shift(kernel))
    with pytest.warns(UserWarning, match="in the corner"):
        assert_allclose(read_blur(str(tmp_path / "k.npy")), kernel / kernel.sum(), atol=1e-7)


@pytest.mark.parametrize("kernel", [DISC, BELL[3:12, 3:12] ** 0.3], ids=["disc", "Gaussian"])
def test_a_closely_cropped_kernel_has_no_background(kernel):
    assert not has_background(torch.from_numpy(kernel))
    assert has_background(torch.from_numpy(kernel + 1))
