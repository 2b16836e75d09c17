"""The reader for machines without jpeglib, against libjpeg."""

import sys

import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from skimage import data

from deepadmm.cli import main
from deepadmm.io.images.huffman import quantised_blocks
from deepadmm.io.images.jpeg import read_jpeg

PHOTOGRAPH = Image.fromarray(data.astronaut()[:201, 90:263])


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
