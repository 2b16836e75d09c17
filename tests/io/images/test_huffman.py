"""The reader for machines without jpeglib, against libjpeg."""

import re
import sys

import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

from deepadmm.cli import main
from deepadmm.io.images.huffman import quantised_blocks
from deepadmm.io.images.jpeg import read_jpeg

PHOTOGRAPH = Image.fromarray(data.astronaut()[:201, 90:263])


@pytest.mark.slow
@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"quality": 100, "subsampling": 0},
        {"quality": 75, "subsampling": 1, "optimize": True},
        {"quality": 5, "subsampling": 2},
        {"quality": 50, "subsampling": 2, "restart_marker_blocks": 3},
        {"qtables": [[300] + [2] * 63]},
    ],
    ids=str,
)
def test_the_coefficients_are_libjpegs(settings, progressive, tmp_path, monkeypatch):
    pytest.importorskip("jpeglib")
    PHOTOGRAPH.save(tmp_path / "a.jpg", progressive=progressive, **settings)
    expected = read_jpeg(tmp_path / "a.jpg")
    monkeypatch.setitem(sys.modules, "jpeglib", None)
    found = read_jpeg(tmp_path / "a.jpg")
    for ours, theirs in zip(found.components, expected.components, strict=True):
        assert_array_equal(ours.coefficients, theirs.coefficients)
        assert_array_equal(ours.table, theirs.table)
        assert ours.subsampling == theirs.subsampling


def test_a_jpeg_is_restored_alike_without_jpeglib(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PHOTOGRAPH.crop((60, 60, 110, 100)).save("a.jpg", quality=10)
    assert main(["restore", "a.jpg", "-o", "with.png"]) == 0
    monkeypatch.setitem(sys.modules, "jpeglib", None)
    assert main(["restore", "a.jpg", "-o", "without.png"]) == 0
    assert (tmp_path / "with.png").read_bytes() == (tmp_path / "without.png").read_bytes()


def test_arithmetic_coding_names_the_remedy(tmp_path):
    PHOTOGRAPH.save(tmp_path / "a.jpg")
    with pytest.raises(ValueError, match="pip install jpeglib"):
        quantised_blocks((tmp_path / "a.jpg").read_bytes().replace(b"\xff\xc0", b"\xff\xc9", 1))


def test_a_motion_jpeg_frame_with_spare_bytes_is_read(tmp_path):
    PHOTOGRAPH.save(tmp_path / "a.jpg")
    whole = (tmp_path / "a.jpg").read_bytes()
    frame = whole[: whole.index(b"\xff\xc4")] + b"\0\0" + whole[whole.index(b"\xff\xda") :]
    (tmp_path / "b.jpg").write_bytes(frame)
    found, expected = (read_jpeg(tmp_path / name).components for name in ("b.jpg", "a.jpg"))
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours.coefficients, theirs.coefficients)


@pytest.mark.parametrize("fault", ["scan", "marker"])
@pytest.mark.parametrize("has_jpeglib", [True, False])
def test_a_progressive_file_that_lost_a_scan_is_damaged(fault, has_jpeglib, tmp_path, monkeypatch):
    PHOTOGRAPH.save(tmp_path / "a.jpg", progressive=True)
    whole = (tmp_path / "a.jpg").read_bytes()
    start = [found.start() for found in re.finditer(b"\xff\xda", whole)][1]
    end = whole.index(b"\xff\xc4", start) if fault == "scan" else start + 2
    (tmp_path / "a.jpg").write_bytes(whole[:start] + whole[end:])
    if not has_jpeglib:
        monkeypatch.setitem(sys.modules, "jpeglib", None)
    with pytest.raises(ValueError, match="damaged"):
        read_jpeg(tmp_path / "a.jpg")


@pytest.mark.parametrize("coding", ["huffman", "arithmetic"])
def test_libjpeg_alone_reads_a_file_with_a_few_spare_bytes(coding, tmp_path, monkeypatch):
    jpeglib = pytest.importorskip("jpeglib")
    PHOTOGRAPH.save(tmp_path / "a.jpg")
    with jpeglib.version("turbo210"):
        flags = ["+ARITH_CODE"] if coding == "arithmetic" else []
        jpeglib.read_dct(str(tmp_path / "a.jpg")).write_dct(str(tmp_path / "b.jpg"), flags=flags)
    whole = (tmp_path / "b.jpg").read_bytes()
    assert (b"\xff\xc9" in whole) == (coding == "arithmetic")
    (tmp_path / "b.jpg").write_bytes(whole.replace(b"\xff\xda", b"\0\0\xff\xda", 1))
    monkeypatch.delattr("deepadmm.io.images.jpeg.quantised_blocks")
    found, expected = (read_jpeg(tmp_path / name).components for name in ("b.jpg", "a.jpg"))
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours.coefficients, theirs.coefficients)


def test_padding_between_the_segments_is_skipped(tmp_path):
    PHOTOGRAPH.save(tmp_path / "a.jpg")
    whole = (tmp_path / "a.jpg").read_bytes()
    padded = whole.replace(b"\xff\xda", bytes(40) + b"\xff\xda", 1)
    assert_array_equal(quantised_blocks(padded)["0"], quantised_blocks(whole)["0"])
