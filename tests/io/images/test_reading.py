import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from deepadmm.io.images.reading import image_size, list_images, read_image

pytestmark = pytest.mark.filterwarnings("error")

RGBA = np.random.default_rng(0).integers(1, 256, (7, 5, 4), dtype=np.uint8)
RGB, GREY = RGBA[..., :3], RGBA[..., 0]
DEEP = np.random.default_rng(1).integers(0, 2**16, (7, 5, 4), dtype=np.uint16)


def assert_holds(path, samples, white=255, atol=1e-7):
    image = read_image(path)
    planes = [*image.pixels, *([] if image.alpha is None else [image.alpha])]
    assert image.pixels.dtype == np.float32
    assert image.pixels.flags.c_contiguous
    assert np.dstack(planes).shape == np.atleast_3d(samples).shape
    assert_allclose(np.dstack(planes), np.atleast_3d(samples) / white, atol=atol)
    assert image_size(path) == samples.shape[:2]


@pytest.mark.parametrize("suffix", [".PNG", ".tif", ".bmp"])
@pytest.mark.parametrize(
    ("mode", "plain"), [("1", "L"), ("L", "L"), ("P", "RGB"), ("RGB", "RGB")], ids=str
)
def test_modes(tmp_path, suffix, mode, plain):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / f"写真{suffix}")
    assert_holds(tmp_path / f"写真{suffix}", np.asarray(image.convert(plain)))


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_grey_palette_is_grey(tmp_path, suffix):
    Image.fromarray(GREY).convert("P").save(tmp_path / f"a{suffix}")
    assert_holds(tmp_path / f"a{suffix}", GREY)


@pytest.mark.parametrize("mode", ["P", "L", "RGB"])
def test_transparent_colour_becomes_alpha(tmp_path, mode):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / "a.png", transparency=image.getpixel((0, 0)))
    samples = np.atleast_3d(image)
    assert_array_equal(read_image(tmp_path / "a.png").alpha, (samples != samples[0, 0]).any(-1))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_every_bit(tmp_path, channels):
    samples = DEEP[..., :channels].copy()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(samples))
    assert_holds(tmp_path / "a.png", samples, 65535)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP, {"photometric": "rgb", "byteorder": ">", "compression": "lzw"}, DEEP / 65535),
        (RGB.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB / 255),
        (RGB, {"photometric": "rgb", "tile": (16, 16), "bigtiff": True}, RGB / 255),
        (GREY, {"photometric": "miniswhite"}, 1 - GREY / 255),
        (DEEP[..., 0] >> 4, {"bitspersample": 12}, (DEEP[..., 0] >> 4) / 4095),
        (GREY / 200 - 0.1, {}, GREY / 200 - 0.1),
        (GREY[:1, :1], {}, GREY[:1, :1] / 255),
        (
            np.dstack([RGB * (RGBA[..., 3:] / 255), RGBA[..., 3]]) / 255,
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            RGBA / 255,
        ),
    ],
    ids=["big-endian", "planar", "tiled", "inverted", "12-bit", "float", "1×1", "premultiplied"],
)
def test_tiff_layouts(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    assert_holds(tmp_path / "a.tif", expected, 1, atol=1e-5)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_without_a_profile(tmp_path, suffix):
    Image.frombytes("CMYK", (5, 7), RGBA.tobytes()).save(tmp_path / f"a{suffix}")
    with Image.open(tmp_path / f"a{suffix}") as image:
        assert_holds(tmp_path / f"a{suffix}", np.asarray(image.convert("RGB")), atol=1 / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, orientation):
    image = Image.fromarray(RGB)
    image.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(image))
    for name in ["a.png", "a.webp"]:
        image.save(tmp_path / name, exif=image.getexif(), lossless=True)
    tifffile.imwrite(tmp_path / "a.tif", RGB, extratags=[(274, "H", 1, orientation)])
    for path in tmp_path.iterdir():
        assert_holds(path, upright)


def test_content_decides_and_bad_exif_is_ignored(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.jpg", "PNG", exif=b"Exif\0\0nonsense")
    assert_holds(tmp_path / "a.jpg", RGB)


def test_luma(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    expected = np.asarray(Image.fromarray(RGB).convert("F"))[None] / 255
    assert_allclose(read_image(tmp_path / "a.png").grey(), expected, atol=1e-6)


def test_float_values_are_never_rescaled(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.float32([[0, 255], [np.nan, 7]]))
    with pytest.raises(ValueError, match="row 1, column 0 is NaN"):
        read_image(tmp_path / "a.tif")
    with pytest.warns(UserWarning, match="from 0 to 255"):
        assert read_image(tmp_path / "a.tif", allow_nan=True).pixels[0, 0, 1] == 255


def test_several_pages_are_refused_but_previews_are_not(tmp_path):
    first, second = Image.fromarray(RGB), Image.fromarray(255 - RGB)
    for name in ["a.tif", "a.png", "a.webp"]:
        first.save(tmp_path / name, save_all=True, append_images=[second])
        with pytest.raises(ValueError, match=r"2 (pages|frames)"):
            read_image(tmp_path / name)
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second])
    assert read_image(tmp_path / "a.jpg").pixels.shape == (3, 7, 5)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB[::2, ::2], subfiletype=1)
        tiff.write(RGB)
    assert_holds(tmp_path / "a.tif", RGB)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (GREY.astype("i4"), {}, "int32 samples"),
        (RGB, {"photometric": "cielab"}, "CIELAB"),
        (RGBA, {"photometric": "minisblack", "planarconfig": "contig"}, "4 channels"),
    ],
)
def test_tiff_that_is_no_image(tmp_path, samples, options, cause):
    tifffile.imwrite(tmp_path / "a.tif", samples, **options)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.8])
def test_truncated_files_give_one_quiet_error(tmp_path, capfd, caplog, suffix, kept):
    path = tmp_path / f"cut{suffix}"
    Image.fromarray(np.tile(RGB, (9, 9, 1))).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut{suffix}: .*(truncated|damaged|empty)"):
        read_image(path)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.parametrize("side", [13_300, 100_000])
def test_pixel_limit_is_applied_to_the_header(tmp_path, side):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    data = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    checksum = struct.pack(">I", zlib.crc32(header))
    (tmp_path / "a.png").write_bytes(data[:12] + header + checksum + data[33:])
    tifffile.imwrite(tmp_path / "a.tif", GREY)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for name in ["ImageWidth", "ImageLength"]:
            tiff.pages.first.tags[name].overwrite(side)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limit of 175,000,000 pixels"):
            read_image(path)


def test_list_images_skips_strays(tmp_path):
    (tmp_path / "more.png").mkdir()
    for name in ["b.JPG", "a.tiff", "._a.tiff", "Thumbs.db", "notes.txt", "more.png/c.png"]:
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["a.tiff", "b.JPG"]
    assert list_images(tmp_path, recursive=True)[2:] == [tmp_path / "more.png" / "c.png"]
