import io
import struct

import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, PngImagePlugin

from deepadmm.io.images import StoredImage, read_image, write_image

pytestmark = pytest.mark.filterwarnings("error")
COLOUR = 170, 110, 70
# Linear light to linear sRGB, as published for Display P3 and in ITU-R BT.2087.
FROM_P3 = [[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]]
FROM_2020 = [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]
P3_POINTS = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
SRGB_POINTS = struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)


def srgb_light(samples):
    return ((np.array(samples) / 255 + 0.055) / 1.055) ** 2.4


def video_light(samples):
    return ((np.array(samples) / 255 + 0.099) / 1.099) ** (1 / 0.45)


def encoded(light):
    return 255 * (1.055 * light ** (1 / 2.4) - 0.055)


def shown(path):
    """The first pixel in sRGB, as Pillow's colour management shows it."""
    with Image.open(path) as image:
        profile, srgb = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        return np.array(ImageCms.profileToProfile(image, profile, srgb, outputMode="RGB"))[0, 0]


def chunks(path):
    data, found, start = path.read_bytes(), {}, 8
    while start < len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        assert name == b"IDAT" or name not in found
        found[name] = data[start + 8 :][:length]
        start += length + 12
    return found


def heic(path, primaries, curve):
    codes = {"color_primaries": primaries, "transfer_characteristics": curve}
    pillow_heif.from_pillow(Image.new("RGB", (16, 16), COLOUR)).save(
        path, quality=-1, save_nclx_profile=True, matrix_coefficients=6, full_range_flag=1, **codes
    )
    return read_image(path)


def png(path, mode="RGB", depth="uint8", **added):
    pixels = np.array(Image.new("RGB", (16, 16), COLOUR).convert(mode), "f4") / 255
    write_image(path, StoredImage(np.atleast_3d(pixels).transpose(2, 0, 1), depth=depth))
    plain = path.read_bytes()
    with path.open("wb") as file:
        file.write(plain[:33])
        for name, data in added.items():
            PngImagePlugin.putchunk(file, name.encode(), data)
        file.write(plain[33:])
    return read_image(path)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp"])
@pytest.mark.parametrize(
    ("primaries", "curve", "light"),
    [
        (12, 13, FROM_P3 @ srgb_light(COLOUR)),
        (12, 2, FROM_P3 @ srgb_light(COLOUR)),
        (9, 14, FROM_2020 @ video_light(COLOUR)),
        (1, 8, np.array(COLOUR) / 255),
    ],
)
def test_a_heic_shows_its_own_colours_in_every_format(primaries, curve, light, suffix, tmp_path):
    write_image(tmp_path / f"b.{suffix}", heic(tmp_path / "a.heic", primaries, curve))
    assert_allclose(shown(tmp_path / f"b.{suffix}"), encoded(light), atol=2)


@pytest.mark.parametrize(
    ("mode", "added", "light"),
    [
        ("RGB", {"cICP": bytes([12, 13, 0, 1]), "sRGB": b"\0"}, FROM_P3 @ srgb_light(COLOUR)),
        ("RGB", {"cHRM": P3_POINTS}, FROM_P3 @ srgb_light(COLOUR)),
        ("L", {"gAMA": struct.pack(">I", 100_000)}, np.full(3, 123 / 255)),
    ],
)
def test_a_pngs_chunks_are_kept_or_become_a_profile(mode, added, light, tmp_path):
    image = png(tmp_path / "a.png", mode, **added)
    for suffix in ("tif", "jpg", "webp"):
        write_image(tmp_path / f"b.{suffix}", image)
        assert_allclose(shown(tmp_path / f"b.{suffix}"), encoded(light), atol=2)
    write_image(tmp_path / "b.png", image)
    name, data = next(iter(added.items()))
    assert chunks(tmp_path / "b.png")[name.encode()] == data


@pytest.mark.parametrize("codes", [(9, 16, 0, 1), (9, 18, 0, 1), (1, 1, 0, 0)])
def test_only_a_png_keeps_hdr_or_a_narrow_range(codes, tmp_path):
    image = png(tmp_path / "a.png", depth="uint16", cICP=bytes(codes), cLLI=bytes(range(8)))
    write_image(tmp_path / "b.png", image)
    assert chunks(tmp_path / "b.png") == chunks(tmp_path / "a.png")
    with pytest.warns(UserWarning, match=r"TIFF cannot keep.*write \.png"):
        write_image(tmp_path / "b.tif", image)
    assert_array_equal(read_image(tmp_path / "b.tif").pixels, image.pixels)


def test_an_hdr_heic_becomes_an_hdr_png_and_a_bmp_gets_a_warning(tmp_path):
    write_image(tmp_path / "b.png", heic(tmp_path / "a.heic", 9, 16))
    assert chunks(tmp_path / "b.png")[b"cICP"] == bytes([9, 16, 0, 1])
    with pytest.warns(UserWarning, match="BMP cannot keep"):
        write_image(tmp_path / "b.bmp", heic(tmp_path / "a.heic", 12, 13))


def test_srgb_needs_no_tags_however_it_is_stated(tmp_path):
    images = [
        heic(tmp_path / "a.heic", 1, 13),
        heic(tmp_path / "a.heic", 2, 2),
        png(tmp_path / "a.png", cICP=bytes([1, 13, 0, 1])),
        png(tmp_path / "a.png", cHRM=SRGB_POINTS, gAMA=struct.pack(">I", 45455)),
        png(tmp_path / "a.png", cHRM=P3_POINTS, sRGB=b"\0"),
    ]
    assert [image.colour_tags for image in images] == [None] * 5


@pytest.mark.parametrize("points", [bytes(32), struct.pack(">8I", *[30000] * 8)])
def test_impossible_chromaticities_cost_no_pixels(points, tmp_path):
    image = png(tmp_path / "a.png", cHRM=points)
    with pytest.warns(UserWarning, match="cannot keep"):
        write_image(tmp_path / "b.tif", image)
    assert_array_equal(read_image(tmp_path / "b.tif").pixels, image.pixels)
