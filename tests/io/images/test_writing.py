import io
import itertools
import struct
import tracemalloc
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from deepadmm.io.images import StoredImage, check_writable, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")

PROFILES = {1: imagecodecs.cms_profile("gray", gamma=2.2), 3: imagecodecs.cms_profile("adobergb")}
PLANES = np.random.default_rng(0).random((4, 7, 5), dtype=np.float32)
COLOUR = StoredImage(PLANES[:3])


@pytest.mark.parametrize("has_alpha", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("suffix", "depth", "step"),
    [
        (".png", "uint8", 1 / 255),
        (".PNG", "uint16", 1 / 65535),
        (".tif", "uint8", 1 / 255),
        (".tif", "uint16", 1 / 65535),
        (".tif", "int16", 1 / 32767),
        (".tif", "float16", 2**-11),
        (".tiff", "float32", 0),
    ],
)
def test_everything_is_kept(tmp_path, suffix, depth, step, channels, has_alpha):
    alpha = PLANES[3] if has_alpha else None
    image = StoredImage(PLANES[:channels], alpha, depth, PROFILES[channels], dpi=(300, 150))
    write_image(tmp_path / f"é{suffix}", image)
    again = read_image(tmp_path / f"é{suffix}")
    assert (again.depth, again.profile) == (depth, image.profile)
    assert again.dpi == pytest.approx(image.dpi, abs=0.02)
    assert_allclose(again.pixels, image.pixels, atol=0.51 * step)
    assert (again.alpha is not None) == has_alpha
    if has_alpha:
        assert_allclose(again.alpha, alpha, atol=0.51 * step)


@pytest.mark.parametrize(
    ("name", "image", "tolerance"),
    [
        ("a.webp", replace(COLOUR, alpha=PLANES[3].round(), profile=PROFILES[3]), 0.51),
        ("a.jpg", replace(COLOUR, alpha=np.ones((7, 5)), profile=PROFILES[3]), 8),
        ("a.bmp", COLOUR, 0.51),
    ],
)
def test_other_formats_as_pillow_reads_them(tmp_path, name, image, tolerance):
    write_image(tmp_path / name, image)
    with Image.open(tmp_path / name) as pillow:
        assert pillow.info.get("icc_profile") == image.profile
        samples = np.asarray(pillow.convert("RGBA")).transpose(2, 0, 1)
    assert_allclose(samples[:3], 255 * image.pixels, atol=tolerance)
    assert_array_equal(samples[3], 255 if image.alpha is None else 255 * image.alpha)


def test_only_integers_are_clipped(tmp_path):
    image = StoredImage(np.float32([[[-0.5, 1.5]]]))
    write_image(tmp_path / "a.tif", image)
    assert tifffile.imread(tmp_path / "a.tif").tolist() == [[0, 255]]
    write_image(tmp_path / "a.tif", replace(image, depth="float32"))
    assert tifffile.imread(tmp_path / "a.tif").tolist() == [[-0.5, 1.5]]
    with pytest.raises(ValueError, match="NaN"):
        write_image(tmp_path / "a.png", StoredImage(image.pixels * np.nan))


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("a.jpg", replace(COLOUR, depth="uint16"), "uint16 samples; write .png or .tif"),
        ("a.png", replace(COLOUR, depth="float32"), "float32 samples; write .tif"),
        ("a.jpg", replace(COLOUR, alpha=PLANES[3]), "transparency"),
        ("a.bmp", replace(COLOUR, profile=PROFILES[3]), "colour profile"),
        ("a.webp", StoredImage(np.zeros((1, 1, 16384))), "16384 pixels"),
        ("a.gif", COLOUR, "are written as"),
    ],
)
def test_format_that_would_lose_something(tmp_path, name, image, cause):
    for action in [check_writable, write_image]:
        with pytest.raises(ValueError, match=cause):
            action(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


def test_colour_profile_is_not_put_on_grey(tmp_path):
    write_image(tmp_path / "a.png", StoredImage(COLOUR.grey(), profile=PROFILES[3]))
    with Image.open(tmp_path / "a.png") as pillow:
        assert "icc_profile" not in pillow.info


def press_profile():
    """A CMYK profile of a press that prints neutral greys: L* falls linearly with black ink."""

    def lookup(inputs, outputs, corner):
        matrix = struct.pack(">9i", *(65536 * np.eye(3, dtype=int)).ravel())
        corners = [corner(*point) for point in itertools.product([0, 255], repeat=inputs)]
        curve = bytes(range(256))
        body = curve * inputs + np.uint8(corners).tobytes() + curve * outputs
        return b"mft1" + bytes([0, 0, 0, 0, inputs, outputs, 2, 0]) + matrix + body

    forward = lookup(4, 3, lambda c, m, y, k: (255 - k, 128, 128))
    backward = lookup(3, 4, lambda lightness, a, b: (0, 0, 0, 255 - lightness))
    start = 128 + 4 + 2 * 12
    tags = struct.pack(">I4sII", 2, b"A2B0", start, len(forward))
    tags += struct.pack(">4sII", b"B2A0", start + len(forward), len(backward))
    size = start + len(forward) + len(backward)
    header = struct.pack(">III12s12x4s", size, 0, 0x02100000, b"prtrCMYKLab ", b"acsp")
    return header.ljust(128, b"\0") + tags + forward + backward


@pytest.mark.parametrize("suffix", [".tif", ".jpg"])
def test_cmyk_goes_through_its_profile_and_back(tmp_path, suffix):
    inks = np.zeros((8, 32, 4), np.uint8)
    inks[..., 3] = np.arange(0, 256, 8)
    profile, pillow = press_profile(), Image.frombytes("CMYK", (32, 8), inks.tobytes())
    options = {"quality": 100} if suffix == ".jpg" else {}
    pillow.save(tmp_path / f"in{suffix}", icc_profile=profile, **options)
    image = read_image(tmp_path / f"in{suffix}")
    lightness = 100 * (1 - inks[0, :24, 3] / 255)
    srgb = 1.055 * ((lightness + 16) / 116) ** (3 / 2.4) - 0.055
    assert_allclose(image.pixels[:, 0, :24], [srgb] * 3, atol=0.01)

    write_image(tmp_path / f"out{suffix}", image)
    with Image.open(tmp_path / f"out{suffix}") as output:
        assert (output.mode, output.info["icc_profile"]) == ("CMYK", profile)
        assert_allclose(np.asarray(output), inks, atol=3)

    write_image(tmp_path / "out.png", image)
    with Image.open(tmp_path / "out.png") as output:
        assert output.mode == "RGB"
        assert "sRGB" in ImageCms.getProfileDescription(io.BytesIO(output.info["icc_profile"]))


def test_no_float_copy_is_made(tmp_path):
    image = StoredImage(np.zeros((3, 2048, 2048), np.float32))
    tracemalloc.start()
    try:
        write_image(tmp_path / "a.jpg", image)
        writing = tracemalloc.get_traced_memory()[1]
        tracemalloc.reset_peak()
        read_image(tmp_path / "a.jpg")
        reading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert writing < 0.8 * image.pixels.nbytes
    assert reading < 1.5 * image.pixels.nbytes
