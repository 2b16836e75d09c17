import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

import deepadmm as da
from deepadmm.imaging import Inpainter
from deepadmm.jobs.restore.outputs import RECEIPTS
from tests.problems import image_network

CLEAN = data.chelsea()[70:135, 120:197]
NOISY = (CLEAN + np.random.default_rng(0).normal(0, 20, CLEAN.shape)).clip(0, 255).astype("u1")


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image))


def test_a_noisy_photograph_needs_no_options_and_keeps_its_alpha_and_profile(deepadmm):
    alpha, profile = CLEAN[..., :1], ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    Image.fromarray(np.dstack([NOISY, alpha])).save("café.PNG", icc_profile=profile.tobytes())
    status, out, errors = deepadmm("restore café.PNG -o clean.png")
    assert (status, errors) == (0, [])
    assert float(out.split("sigma ")[1].split()[0]) == pytest.approx(20, abs=1.5)
    assert psnr(CLEAN, pixels("clean.png")[..., :3]) > psnr(CLEAN, NOISY) + 6
    np.testing.assert_array_equal(pixels("clean.png")[..., 3:], alpha)
    with Image.open("clean.png") as image:
        assert image.info["icc_profile"] == profile.tobytes()


@pytest.mark.parametrize(("dtype", "white"), [("uint16", 65535), ("float32", 1)])
def test_a_deep_image_keeps_its_depth_and_gives_the_same_pixels(dtype, white, deepadmm):
    Image.fromarray(NOISY[..., 0]).save("eight.bmp")
    tifffile.imwrite("deep.tif", (NOISY[..., 0] * (white / 255)).astype(dtype))
    assert deepadmm("restore eight.bmp deep.tif --sigma 20 -o out")[0] == 0
    deep = tifffile.imread("out/deep.tif")
    assert deep.dtype == dtype
    np.testing.assert_allclose(deep * (255 / white), pixels("out/eight.bmp"), atol=0.51)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "options"),
    [("L", {}), ("RGB", {"subsampling": 0}), ("RGB", {"subsampling": 2, "progressive": True})],
)
@pytest.mark.parametrize("orientation", [1, 6])
def test_a_jpeg_takes_the_jpeg_model(mode, options, orientation, deepadmm):
    exif, image = Image.Exif(), Image.fromarray(CLEAN).convert(mode)
    exif[0x0112] = orientation
    image.save("truth.png", exif=exif)
    image.save("photo.jpg", quality=15, exif=exif, **options)
    assert deepadmm("restore photo.jpg -o clean.png") == (
        0,
        "clean.png: JPEG artefacts removed\n",
        [],
    )
    truth = pixels("truth.png")
    assert psnr(truth, pixels("clean.png")) > psnr(truth, pixels("photo.jpg")) + 0.6


def test_a_mask_selects_the_pixels_to_fill(deepadmm):
    known = np.random.default_rng(0).random(CLEAN.shape[:2]) < 0.7
    Image.fromarray(known).save("mask.png")
    Image.fromarray(CLEAN * known[..., None]).save("holes.png")
    da.save(Inpainter(image_network()), "model")
    assert deepadmm("restore holes.png --mask mask.png --model model -o filled.png")[0] == 0
    np.testing.assert_array_equal(pixels("filled.png")[known], CLEAN[known])
    assert psnr(CLEAN, pixels("filled.png")) > 20
    Image.fromarray(known.astype("u1")).save("mask.png")
    assert "no pixel" in deepadmm("restore holes.png --mask mask.png --model model -o x.png")[2][0]


def test_outputs_in_a_folder_get_distinct_names(deepadmm):
    for name in ("a.png", "a.jpg", "b.jpg"):
        Image.fromarray(NOISY[:16]).save(name)
    assert deepadmm("restore a.jpg a.png -o out")[0] == deepadmm("restore b.jpg -o new/")[0] == 0
    written = [str(path) for path in Path().glob("*/*") if path.name != RECEIPTS]
    assert sorted(written) == ["new/b.png", "out/a.jpg.png", "out/a.png"]


def test_one_bad_file_is_reported_and_the_rest_are_done(deepadmm):
    Path("in").mkdir()
    Image.fromarray(NOISY[:3, :2]).save("in/a.png")
    Path("in/b.png").write_bytes(Path("in/a.png").read_bytes()[:40])
    Image.fromarray(NOISY[:20]).convert("P").save("in/c.png")
    Path("in/notes.txt").write_text("stray")
    status, _, errors = deepadmm("restore in --sigma 10 -o out")
    assert status == 1
    assert "b.png" in errors[0]
    assert errors[1:] == ["deepadmm: 1 of 3 images were not restored"]
    assert {path.name for path in Path("out").iterdir()} - {RECEIPTS} == {"a.png", "c.png"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.png -o a.png", "is an input"),
        ("a.png -o .", "is an input"),
        ("a.png -o mine.png", "--force"),
        ("gone.png -o new.png", "gone.png: No such file"),
        ("a.png a.png -o all.png", "need a folder"),
        ("a.png -o new.png --import nowhere", "--import nowhere"),
        ("a.png -o new.xyz", "new.xyz"),
        ("a.png -o new.png --model mine.png", "not a safetensors file"),
        ("a.png -o new.png --model jpeg", "JPEG"),
        ("a.png -o new.png --mask a.png --model denoise", "--config inpaint"),
        ("a.png -o new.png --device abacus", "--device abacus"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(words, cause, deepadmm, tmp_path):
    Image.fromarray(NOISY).save("a.png")
    Path("mine.png").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, (line,) = deepadmm(f"restore {words}")
    assert status == 1
    assert cause in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("failure", "status", "line"),
    [
        (OSError(errno.ENOSPC, "No space left"), 1, "deepadmm: error: old.png: No space left"),
        (KeyboardInterrupt(), 130, "deepadmm: interrupted"),
    ],
)
def test_a_full_disk_or_ctrl_c_keeps_the_old_output(failure, status, line, deepadmm, monkeypatch):
    def fail(descriptor):
        raise failure

    Image.fromarray(NOISY[:16]).save("a.png")
    Path("old.png").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    assert deepadmm("restore a.png -o old.png --force") == (status, "", [line])
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "old.png"]
    assert Path("old.png").read_text() == "old"
