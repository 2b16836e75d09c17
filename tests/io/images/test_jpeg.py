import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.fft import idctn

from deepadmm.io.images.jpeg import is_jpeg, read_jpeg
from deepadmm.io.images.reading import read_image

IMAGE = Image.fromarray(np.random.default_rng(0).integers(70, 180, (37, 51, 3), dtype=np.uint8))
# Not symmetric, so that swapped frequencies show.
TABLE = np.arange(2, 66).reshape(8, 8)


@pytest.fixture(autouse=True, params=["jpeglib", "without"])
def reader(request, monkeypatch):
    if request.param == "jpeglib":
        pytest.importorskip("jpeglib")
    else:
        monkeypatch.setitem(sys.modules, "jpeglib", None)


def decode(component):
    height, width = component.coefficients.shape
    blocks = component.coefficients.reshape(height // 8, 8, width // 8, 8)
    return idctn(blocks, axes=(1, 3), norm="ortho").reshape(height, width) + 128


@pytest.mark.parametrize(
    ("subsampling", "factors", "chroma_shape", "progressive"),
    [(0, (1, 1), (40, 56), False), (1, (1, 2), (40, 32), False), (2, (2, 2), (24, 32), True)],
)
def test_coefficients_decode_to_the_pixels(
    tmp_path, subsampling, factors, chroma_shape, progressive
):
    path, tables = tmp_path / "写真 é.JPG", [TABLE.ravel().tolist(), [3] * 64]
    IMAGE.save(path, qtables=tables, subsampling=subsampling, progressive=progressive)
    jpeg = read_jpeg(path)
    assert (jpeg.height, jpeg.width, jpeg.colour_space) == (37, 51, "YCbCr")
    assert [part.subsampling for part in jpeg.components] == [(1, 1), factors, factors]
    luma, _, red = jpeg.components
    assert (red.coefficients.shape, red.coefficients.dtype) == (chroma_shape, np.float32)
    assert_array_equal(luma.table, TABLE)
    assert_array_equal(red.table, 3)
    assert not (luma.coefficients % np.tile(TABLE, (5, 7))).any()
    with Image.open(path) as image:
        image.draft("YCbCr", None)
        samples = np.asarray(image)
    for channel, part in enumerate(jpeg.components):
        if part.subsampling == (1, 1):
            assert_allclose(jpeg.orient(decode(part)), samples[..., channel], atol=1)


def test_rotated_grey_with_a_phone_s_metadata(tmp_path):
    path, exif = tmp_path / "a.jpg", Image.Exif()
    exif[274] = 6
    IMAGE.convert("L").save(path, exif=exif, comment="hello", extra=b"\xff\xe4\x00\x06more" * 70)
    # Spare bytes between two segments, and a video after the end.
    path.write_bytes(path.read_bytes().replace(b"\xff\xc0", b"\0\0\xff\xc0", 1) + b"video")
    jpeg = read_jpeg(path)
    assert (jpeg.height, jpeg.width, jpeg.colour_space) == (37, 51, "grey")
    upright = jpeg.orient(decode(*jpeg.components)[None])
    assert_allclose(upright, 255 * read_image(path).pixels, atol=1)


@pytest.mark.parametrize("mode", ["RGB", "CMYK"])
def test_other_colour_spaces(tmp_path, mode):
    IMAGE.convert(mode).save(tmp_path / "a.jpg", keep_rgb=True)
    jpeg = read_jpeg(tmp_path / "a.jpg")
    assert (jpeg.colour_space, len(jpeg.components)) == ("other", len(mode))


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:100], lambda data: data[:-200], lambda data: data[:-300] + data[-100:]],
    ids=["cut in the header", "cut in the data", "hole"],
)
def test_damage_gives_one_quiet_error(tmp_path, capfd, damage):
    path = tmp_path / "bad.jpg"
    IMAGE.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"bad\.jpg: .*damaged"):
        read_jpeg(path)
    assert capfd.readouterr() == ("", "")


def test_content_decides(tmp_path):
    IMAGE.save(tmp_path / "a.png", "JPEG")
    IMAGE.save(tmp_path / "b.jpg", "PNG")
    assert is_jpeg(tmp_path / "a.png")
    assert not is_jpeg(tmp_path / "b.jpg")
    with pytest.raises(ValueError, match="not a JPEG"):
        read_jpeg(tmp_path / "b.jpg")
