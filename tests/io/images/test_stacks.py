import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from deepadmm.io.images.stacks import is_stack, read_planes, rewrite_stack


def values(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 100, shape).astype(dtype)


IMAGEJ = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "Labels": list("abcdefghijkl")}
OME = {"axes": "CZYX", "PhysicalSizeX": 0.2, "PhysicalSizeZ": 1.5, "Channel": {"Name": ["µ", "b"]}}
GREY = {"photometric": "minisblack"}
GEO = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (65000, "s", 0, "mine")]
KINDS = {
    "imagej": (values(2, 3, 2, 9, 8), {"imagej": True, "metadata": IMAGEJ, "resolution": (2, 3)}),
    "imagej rgb": (values(2, 9, 8, 3, dtype="u1"), {"imagej": True, "metadata": {"axes": "TYXS"}}),
    "one directory": (values(5, 9, 8), {"imagej": True, "truncate": True, "byteorder": ">"}),
    "shaped, one directory": (values(5, 9, 8, dtype="f4"), {"truncate": True}),
    "ome": (values(2, 5, 9, 8), {"ome": True, "metadata": OME, "compression": "lzw"}),
    "shaped": (values(2, 5, 9, 8, dtype="i4"), {"metadata": {"axes": "TZYX"}, "bigtiff": True}),
    "plain pages": (values(5, 9, 8, dtype="f8"), {"metadata": None, "tile": (16, 16)}),
    "bands": (values(9, 8, 6), {**GREY, "planarconfig": "contig", "extratags": GEO}),
    "separate bands": (values(6, 9, 8), {**GREY, "planarconfig": "separate", "extratags": GEO}),
    "volume": (values(16, 16, 16), {"volumetric": True, "tile": (16, 16, 16)}),
    "one plane": (values(9, 8), {"resolution": (1e5, 1e5), "resolutionunit": "centimeter"}),
    "float rgb": (values(9, 8, 3, dtype="f4"), {"photometric": "rgb"}),
}


def described(path):
    with tifffile.TiffFile(path) as tiff:
        page, series = tiff.pages.first, tiff.series[0]
        own = [page.tags.valueof(code) for code, *_ in GEO]
        metadata = tiff.imagej_metadata, tiff.ome_metadata, page.description, own
        return series.axes, series.dtype, page.resolution, page.resolutionunit, metadata


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_values_change(kind, tmp_path):
    (array, options), source, target = KINDS[kind], tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, array, **options)
    assert is_stack(source)
    rewrite_stack(source, target, lambda plane: plane.values + 1)
    assert_array_equal(tifffile.imread(target), array + 1)
    assert described(target) == described(source)
    sides = {plane.values.shape[1:] for plane in read_planes(source)}
    assert sides == {(16, 16) if kind == "volume" else (9, 8)}


def test_pages_keep_their_own_sizes_and_text_and_alpha_and_previews_stay(tmp_path):
    pages = values(9, 8), values(4, 4), values(5, 6, 2)
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(pages[0], description="t = 0 µs".encode("latin-1"), metadata=None)
        writer.write(pages[1], subfiletype=1, metadata=None)
        writer.write(
            pages[2], description="later", extrasamples=["unassalpha"], metadata=None, **GREY
        )
    rewrite_stack(tmp_path / "in.tif", tmp_path / "out.tif", lambda plane: plane.values + 1)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert [page.description for page in tiff.pages] == ["t = 0 µs", "", "later"]
        for page, before, change in zip(tiff.pages, pages, (1, 0, [1, 0]), strict=True):
            assert_array_equal(page.asarray(), before + change)


@pytest.mark.parametrize("kind", ["imagej", "one directory", "ome", "plain pages", "shaped"])
@pytest.mark.parametrize("kept", [0.3, 0.6])
def test_a_truncated_stack_is_refused_and_nothing_is_written(kind, kept, tmp_path):
    (array, options), source = KINDS[kind], tmp_path / "in.tif"
    tifffile.imwrite(source, array, **options)
    source.write_bytes(source.read_bytes()[: int(kept * source.stat().st_size)])
    with pytest.raises(ValueError, match=r"in\.tif: .*truncated"):
        rewrite_stack(source, tmp_path / "out.tif", lambda plane: plane.values)
    assert list(tmp_path.iterdir()) == [source]


def test_complex_samples_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", values(2, 9, 8, dtype="c8"))
    with pytest.raises(ValueError, match="complex64 samples"):
        list(read_planes(tmp_path / "in.tif"))
