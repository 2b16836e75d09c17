import struct
import zlib

import numpy as np
import pillow_heif
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, ImageOps
from PIL.TiffImagePlugin import IFDRational
from skimage import data

from deepadmm.io.images import StoredImage, image_size, read_image, write_image

TAG, IFD = ExifTags.Base, ExifTags.IFD
IMAGE = Image.fromarray(data.chelsea()[100:164, 100:196])


def camera_tags(orientation, order):
    tags = Image.Exif()
    tags.endian = order
    tags.update({TAG.Orientation: orientation, TAG.Make: "Maker", TAG.Copyright: "Mine"})
    tags[IFD.GPSInfo] = {1: "N", 2: (51.0, 30.0, 2.5)}
    tags[IFD.Exif] = {
        TAG.ExposureTime: IFDRational(1, 250),
        TAG.MakerNote: b"\0\1private",
        TAG.ExifImageWidth: 96,
        TAG.ExifImageHeight: 64,
    }
    return tags


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.webp", "a.tif"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.webp", "b.tif"])
@pytest.mark.parametrize(("orientation", "order"), [(1, "<"), (6, ">")])
def test_exif_data_is_kept_and_turns_nothing_twice(source, target, orientation, order, tmp_path):
    IMAGE.save(tmp_path / source, exif=camera_tags(orientation, order).tobytes())
    image = read_image(tmp_path / source)
    write_image(tmp_path / target, image)
    with Image.open(tmp_path / target) as written:
        tags = written.getexif()
        inner, place = tags.get_ifd(IFD.Exif), tags.get_ifd(IFD.GPSInfo)
        assert (tags[TAG.Make], tags[TAG.Copyright], place[2]) == ("Maker", "Mine", (51, 30, 2.5))
        assert (inner[TAG.ExposureTime], inner[TAG.MakerNote]) == (0.004, b"\0\1private")
        assert (inner[TAG.ExifImageWidth], inner[TAG.ExifImageHeight]) == written.size
        shown = np.asarray(ImageOps.exif_transpose(written)).transpose(2, 0, 1) / 255
    assert_allclose(shown, image.pixels, atol=0.04)


def test_a_deep_png_keeps_it_and_a_bmp_warns(tmp_path):
    block = camera_tags(1, "<").tobytes()[6:]
    write_image(
        tmp_path / "a.png", StoredImage(np.zeros((3, 4, 4), "f4"), depth="uint16", exif=block)
    )
    assert read_image(tmp_path / "a.png").exif == block
    with pytest.warns(UserWarning, match="no room for the EXIF"):
        write_image(tmp_path / "a.bmp", StoredImage(np.zeros((3, 4, 4), "f4"), exif=block))


def test_damaged_exif_data_spoils_no_pixel(tmp_path):
    IMAGE.save(tmp_path / "a.png", exif=camera_tags(6, "<").tobytes()[:30])
    assert read_image(tmp_path / "a.png").pixels.size == 3 * 64 * 96


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_transparent_grey_is_found_at_every_depth(bits, tmp_path):
    levels = np.arange(16).reshape(2, 8) % 2**bits
    digits = (levels[..., None] >> np.arange(bits)[::-1] & 1).reshape(2, -1)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 8, 2, bits, 0, 0, 0, 0),
        b"tRNS": struct.pack(">H", 1),
        b"IDAT": zlib.compress(b"".join(b"\0" + np.packbits(row).tobytes() for row in digits)),
        b"IEND": b"",
    }
    parts = (
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks.items()
    )
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    image = read_image(tmp_path / "a.png")
    assert_array_equal(image.alpha, levels != 1)
    assert_allclose(image.pixels[0], levels / (2**bits - 1), atol=1e-6)


@pytest.mark.parametrize("orientation", [1, 6])
def test_heic_is_read_upright_or_refused_with_the_remedy(orientation, tmp_path, monkeypatch):
    path, tags = tmp_path / "a.heic", camera_tags(orientation, "<").tobytes()
    file = pillow_heif.from_bytes("RGB", IMAGE.size, IMAGE.tobytes())
    file.save(path, quality=-1, chroma=444, exif=tags)
    image, upright = read_image(path), np.rot90(IMAGE, -(orientation == 6))
    assert_allclose(image.pixels, upright.transpose(2, 0, 1) / 255, atol=0.02)
    assert image_size(path) == upright.shape[:2]
    kept = Image.Exif()
    kept.load(image.exif)
    assert (kept[TAG.Make], kept[TAG.Orientation]) == ("Maker", 1)

    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_image(path)
    monkeypatch.setattr("deepadmm.io.images.reading.find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"pip install 'deepadmm\[heic\]'"):
        read_image(path)
