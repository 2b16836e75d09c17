"""``restore`` and ``evaluate`` under a blur, a mask, a scale or k-space."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.io import savemat
from scipy.ndimage import gaussian_filter, shift
from scipy.signal import convolve2d
from skimage import data

import deepadmm as da
from deepadmm.imaging import tiled

GREY, COLOUR = data.camera()[100:148, 200:256], data.coffee()[100:140, 200:248]
KERNEL = np.array([[4.0, 1, 0, 0], [1, 2, 1, 0], [0, 0, 1, 1]])
LINES = np.arange(56) % 3 != 2
LINES[:6] = LINES[-5:] = True
KSPACE = (np.fft.fft2(GREY, norm="ortho") * LINES).astype(np.complex64)


def save(values, name, **options):
    Image.fromarray(np.uint8(np.clip(values, 0, 255).round())).save(name, **options)


def read(name):
    with Image.open(name) as image:
        return np.asarray(image, float)


def error(image, truth):
    return np.sqrt(np.mean(abs(image - truth) ** 2))


def test_a_kernel_in_any_units_sharpens_in_place_up_to_the_borders(deepadmm):
    save(convolve2d(GREY, KERNEL / KERNEL.sum(), "valid"), "a.png")
    np.save("k.npy", 7 * KERNEL), save(60 * KERNEL, "k.png")
    for kernel in ("k.npy", "k.png"):
        status, said, errors = deepadmm(f"restore a.png --blur {kernel} --sigma 1 -o {kernel}.png")
        assert (status, errors, "deblurred" in said) == (0, [], True)
    assert_allclose(read("k.npy.png"), read("k.png.png"), atol=1)
    assert error(read("k.npy.png"), GREY[1:-1, 2:-1]) < 0.6 * error(read("a.png"), GREY[1:-1, 2:-1])


@pytest.mark.slow
def test_enlarging_keeps_transparency_and_the_printed_size(deepadmm):
    alpha = np.repeat([[0, 255]], 24, 1).repeat(40, 0)
    save(np.dstack([COLOUR, alpha]), "a.png", dpi=(100, 100))
    assert "enlarged 3 times" in deepadmm("restore a.png --scale 3 -o out.png")[1]
    larger = read("out.png")
    assert larger.shape == (120, 144, 4)
    assert (larger[:, :70, 3].max(), larger[:, 74:, 3].min()) == (0, 255)
    assert error(larger[1::3, 1::3, :3], COLOUR) < 8
    with Image.open("out.png") as image:
        assert image.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_a_mask_alone_picks_the_model_and_keeps_the_known_pixels(deepadmm):
    known = np.random.default_rng(0).random(COLOUR.shape[:2]) < 0.5
    save(COLOUR * known[..., None], "a.png"), save(255 * known, "m.png")
    assert deepadmm("restore a.png --mask m.png -o out.png")[0] == 0
    assert_array_equal(read("out.png")[known], COLOUR[known])
    assert error(read("out.png"), COLOUR) < 10


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--blur 1.2", "--mask m.npy", "--scale 2"])
def test_a_scientific_image_gives_one_result_in_any_units(flags, deepadmm):
    known = np.random.default_rng(0).random(GREY.shape) < 0.6
    values = np.where(known | ("mask" not in flags), gaussian_filter(GREY / 1.0, 1.2), np.nan)
    np.save("m.npy", known)
    for name, unit in (("small", 1e-9), ("large", 1e6)):
        tifffile.imwrite(f"{name}.tif", (unit * (values + 500)).astype("f4"))
        assert deepadmm(f"restore {name}.tif {flags} -o out-{name}.tif")[::2] == (0, [])
    small, large = tifffile.imread("out-small.tif") / 1e-9, tifffile.imread("out-large.tif") / 1e6
    assert_allclose(small, large, atol=0.1, equal_nan=False)
    assert small.mean() == pytest.approx(GREY.mean() + 500, abs=1)


def test_a_hole_wider_than_a_tile_is_filled_from_its_rim_without_steps(deepadmm, monkeypatch):
    monkeypatch.setitem(tiled.__wrapped__.__kwdefaults__, "tile", 64)
    ramp, known = np.linspace(20, 220, 200) + np.zeros((48, 1)), np.ones((48, 200), bool)
    known[:, 20:180] = False
    save(np.dstack([ramp * known, 255 * known]), "holes.png"), np.save("known.npy", known)
    assert deepadmm("restore holes.png --mask known.npy -o out.png")[0] == 0
    grey, alpha = np.moveaxis(read("out.png"), -1, 0)
    assert error(grey, ramp) < 0.5 * error(ramp.mean(), ramp)
    assert abs(np.diff(grey)).max() < 12
    assert (alpha == 255).all()


def test_a_gaussian_is_centred_on_the_small_pixels_of_an_even_scale(deepadmm):
    save(gaussian_filter(GREY / 1.0, 1.0).reshape(24, 2, 28, 2).mean((1, 3)), "small.png")
    assert deepadmm("restore small.png --scale 2 --blur 1.1 --sigma 1 -o out.png")[0] == 0
    moved = [shift(read("out.png"), step, mode="nearest") for step in (-0.4, 0, 0.4)]
    assert np.argmin([error(each, GREY) for each in moved]) == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.png --blur inverted.png", "bright background"),
        ("a.png --blur offset.npy", "bright background"),
        ("a.png --mask white.png", "no pixel as missing"),
        ("a.tif --scale 2", "calibration"),
    ],
)
def test_a_likely_mistake_gets_a_warning(words, message, deepadmm):
    (
        save(GREY, "a.png"),
        save(255 - 255 * np.eye(9), "inverted.png"),
        save(GREY + 255.0, "white.png"),
    )
    np.save("offset.npy", np.eye(15) + 0.1), tifffile.imwrite("a.tif", GREY, imagej=True)
    status, _, (warning,) = deepadmm(f"restore {words} -o out.tif")
    assert (status, message in warning) == (0, True)


def test_a_stack_is_deblurred_by_planes_and_keeps_its_calibration(deepadmm):
    truth = 1000 + 3.0 * np.stack([GREY, GREY[::-1]])
    blurred = gaussian_filter(truth, (0, 1.2, 1.2)).round().astype("u2")
    tifffile.imwrite("a.tif", blurred, imagej=True, metadata={"axes": "ZYX", "spacing": 0.3})
    assert "2 of 2 planes: deblurred" in deepadmm("restore a.tif --blur 1.2 -o out.tif")[1]
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.asarray().dtype) == (0.3, np.uint16)
        assert error(file.asarray(), truth) < 0.7 * error(blurred, truth)


def test_a_jpegs_blocks_are_not_sharpened(deepadmm):
    save(gaussian_filter(GREY, 1.2), "a.jpg", quality=60), save(read("a.jpg"), "a.png")
    first, second = deepadmm("restore a.jpg --blur 1.2 -o jpg.png")[1].split("; ")
    assert "artefacts slightly reduced" in first
    assert second.startswith("deblurred")
    deepadmm("restore a.png --blur 1.2 -o png.png")
    assert error(read("jpg.png"), GREY) < min(error(read(n), GREY) for n in ("png.png", "a.jpg"))


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--scale 2", "--blur 1.2 --sigma 2", "--blur 1 --scale 2"])
def test_tiles_agree_with_the_whole(flags, deepadmm, monkeypatch):
    save(data.camera()[100:140, 100:300], "a.png")
    assert deepadmm(f"restore a.png {flags} -o whole.png")[0] == 0
    monkeypatch.setattr("deepadmm.jobs.restore.inverse._TILE", 64)
    assert deepadmm(f"restore a.png {flags} -o tiles.png")[0] == 0
    assert error(read("tiles.png"), read("whole.png")) < 0.6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--blur 12", "larger than the image"),
        ("--blur 0", "Gaussian's width"),
        ("--blur nan.npy", "NaN"),
        ("--blur edge.npy", "positive sum"),
        ("--blur cube.npy", "real matrix"),
        ("--blur absent.npy", "absent.npy"),
        ("--mask small.png", "the mask is 8×8, and the image 56×48"),
        ("--mask cube.npy", "a matrix"),
        ("--mask black.png", "no pixel as known"),
        ("--mask a.png --scale 2", "does not go with"),
        ("--scale 1", "from 2 to 16"),
        ("--scale 2 --strength 0.5", "--strength does not apply"),
        (
            "--scale 2 --model denoise",
            "Denoiser takes no measurement, but it was given a Downsample",
        ),
        ("--model reconstruct", "Give --blur, --mask or --scale"),
        ("--centred", "add --model mri"),
        ("--model mri", "k-space is read from"),
    ],
)
def test_bad_damage_is_named(flags, message, deepadmm):
    save(GREY, "a.png"), save(np.full((8, 8), 255), "small.png"), save(0 * GREY, "black.png")
    arrays = {"nan": [[1, np.nan]], "edge": [[1.0, -1.0]], "cube": np.ones((3, 3, 3))}
    for name, values in arrays.items():
        np.save(name, values)
    status, _, errors = deepadmm(f"restore a.png {flags} -o out.png")
    assert (status, Path("out.png").exists()) == (1, False)
    assert message in errors[-1]


@pytest.mark.slow
@torch.no_grad()
def test_every_format_of_k_space_gives_the_models_image(deepadmm):
    expected = da.load("mri")(torch.from_numpy(KSPACE)[None, None])[0, 0].numpy()
    np.save("a.npy", KSPACE), savemat("b.mat", {"k": KSPACE, "other": [1]})
    np.save("c.npy", np.stack([KSPACE.real, KSPACE.imag], -1))
    np.save("d.npy", np.where(LINES, KSPACE, np.nan)), np.save("m.npy", LINES)
    np.save("e.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(np.fft.ifft2(KSPACE)))))
    np.save("n.npy", np.fft.fftshift(LINES))
    np.savez("f.npz", kspace=np.where(LINES, KSPACE, 9), mask=LINES + 0j)
    with h5py.File("g.h5", "w") as file:
        parts = np.ascontiguousarray(KSPACE).view([("real", "f4"), ("imag", "f4")])
        file.update(kspace=parts, mask=LINES.astype(">i2"))
    for words in (
        "f.npz --mask f.npz",
        "g.h5",
        "a.npy",
        "b.mat --key k",
        "c.npy",
        "d.npy --mask m.npy",
        "e.npy --centred --mask n.npy",
    ):
        assert deepadmm(f"restore {words} --model mri -o out.npy --force")[::2] == (0, [])
        assert_allclose(np.load("out.npy"), expected, atol=0.05)


def test_a_fastmri_volume_goes_slice_by_slice_with_estimated_coils(deepadmm):
    ramp = np.linspace(0.2, 1.3, 48)[:, None]
    images = np.stack([GREY, 0 * GREY, GREY[::-1]])[:, None] * [np.cos(ramp), 1j * np.sin(ramp)]
    kspace = np.fft.fft2(np.fft.ifftshift(images, (2, 3)), norm="ortho") * LINES
    with h5py.File("a.h5", "w") as file:
        file.update(kspace=np.fft.fftshift(kspace, (2, 3)), mask=np.fft.fftshift(LINES))
    status, said, errors = deepadmm("restore a.h5 --model mri --centred -o out.h5")
    assert (status, errors) == (0, [])
    assert "3 slices of 56×48" in said
    assert "2 coils (sensitivities estimated)" in said
    with h5py.File("out.h5") as file:
        found, truth = file["reconstruction"][()], np.linalg.norm(images, axis=1)
    zero_filled = np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (2, 3))
    assert error(found, truth) < 0.8 * error(np.linalg.norm(zero_filled, axis=1), truth)
    assert "add --centred" in deepadmm("restore a.h5 --model mri -o out.tif")[2][0]
    assert deepadmm("restore a.h5 --model mri --centred -o out.tif")[0] == 0
    assert tifffile.imread("out.tif").shape == (3, 48, 56)
    assert "one slice, not 3" in deepadmm("restore a.h5 --model mri -o out.png")[2][0]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-25])
def test_several_coils_noise_is_found_and_not_amplified(unit, deepadmm):
    places = np.add.outer(1j * np.linspace(-1, 1, 48), np.linspace(-1, 1, 56))
    coils = 1 / (places - 1.5 * np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None])
    noise = np.random.default_rng(0).normal(0, 6, (*coils.shape, 2)) @ [1, 1j]
    kspace = (np.fft.fft2(coils * GREY, norm="ortho") + noise) * LINES
    np.save("a.npy", np.complex64(unit * kspace)), np.save("c.npy", coils)
    for flags in ("-o found.npy", "--sigma 0 -o fitted.npy"):
        assert deepadmm(f"restore a.npy --model mri --coils c.npy {flags}")[::2] == (0, [])
    found, fitted = (error(np.load(f"{n}.npy") / unit, GREY) for n in ("found", "fitted"))
    assert found < 0.8 * fitted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "mask", "doubt"),
    [
        (KSPACE, ~LINES, "does not match its mask"),
        (KSPACE * (np.arange(56) < 20), np.arange(56) < 50, None),  # padded with zeros
        (KSPACE * (np.arange(56) % 4 == 0), np.arange(56) % 7 == 0, "does not match its mask"),
        (np.fft.fft2(GREY), abs(np.arange(56) - 28) < 9, "does not match its mask"),
        (np.dstack([np.fft.fft2(GREY[:16, :16])] * 16), True, "along its first axis"),
        (np.fft.fft2(GREY[:, :16].reshape(16, 3, 16) * np.arange(16)[:, None, None]), True, None),
    ],
)
def test_a_doubtful_layout_gets_a_warning(values, mask, doubt, deepadmm):
    np.save("a.npy", values), np.save("m.npy", np.atleast_1d(mask))
    status, _, errors = deepadmm("restore a.npy --model mri --mask m.npy -o out.npy")
    assert status == 0
    assert [doubt in error for error in errors] == ([True] if doubt else [])


def test_a_folder_of_scans_names_what_it_passes_over(deepadmm):
    Path("in").mkdir(), np.save("in/a.npy", KSPACE), Path("in/notes.txt").touch()
    status, said, errors = deepadmm("restore in --model mri --centred -o out")
    assert (status, "notes.txt: passed over" in said) == (0, True)
    assert "leave out --centred" in errors[0]
    assert np.load("out/a.npy").shape == GREY.shape


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (np.stack([KSPACE, KSPACE * np.nan]), "", "slice 1: kspace contains NaN"),
        (abs(KSPACE), "", "real numbers"),
        (KSPACE[0], "", "(slices, coils, H, W)"),
        (np.dstack([KSPACE] * 3), "", "must be the last"),
        (KSPACE, "--mask short.npy", "--mask has shape (5,)"),
        (KSPACE, "--mask none.npy", "nothing known"),
        (KSPACE, "--coils short.npy", "--coils has shape (5,)"),
        (KSPACE, "--scale 2", "do not apply to k-space"),
    ],
)
def test_bad_k_space_is_named(values, flags, message, deepadmm):
    np.save("a.npy", values), np.save("short.npy", np.ones(5)), np.save("none.npy", 0 * LINES)
    status, _, errors = deepadmm(f"restore a.npy --model mri {flags} -o out.npy")
    assert (status, Path("out.npy").exists()) == (1, False)
    assert message in errors[-1]


def test_an_hdf5_file_is_not_followed_into_another(deepadmm):
    with h5py.File("other.h5", "w") as other, h5py.File("a.h5", "w") as file:
        other["kspace"], file["kspace"] = KSPACE, h5py.ExternalLink("other.h5", "kspace")
    Path("cut.h5").write_bytes(Path("other.h5").read_bytes()[:900])
    assert "a link" in deepadmm("restore a.h5 --model mri -o out.npy")[2][0]
    assert "damaged" in deepadmm("restore cut.h5 --model mri -o out.npy")[2][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "rows"),
    [
        ("reconstruct --blur kernels --sigma 2.55", 2),
        ("reconstruct --blur 1.0 --border circular", 1),
        ("reconstruct --keep 0.4", 1),
        ("reconstruct --scale 3", 1),
        ("mri --keep 0.3", 1),
        ("mri --mask lines.npy", 1),
    ],
)
def test_evaluate_scores_each_measurement(words, rows, deepadmm):
    Path("set").mkdir(), Path("kernels").mkdir(), save(GREY, "set/a.png")
    np.save("kernels/a", KERNEL), np.save("kernels/b", KERNEL.T), np.save("lines", LINES)
    assert deepadmm(f"evaluate {words} --data set -o scores.csv")[::2] == (0, [])
    scores = pd.read_csv("scores.csv")
    assert len(scores) == rows
    assert (scores["psnr"] > scores["input_psnr"]).all()
    if "lines" in words:
        zero_filled = np.fft.ifft2(KSPACE, norm="ortho").real.clip(0, 255)
        assert scores["input_psnr"][0] == pytest.approx(
            20 * np.log10(255 / error(zero_filled, GREY)), abs=1e-3
        )
