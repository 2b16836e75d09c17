import itertools
import re
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from deepadmm.io.images import read_image, write_image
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
        text = page.description
        if tiff.is_ome:  # the copy is another file, and has a UUID of its own
            text = tifffile.xml2dict(re.sub(r'urn:uuid:[^"]*', "", tiff.ome_metadata))
        metadata = tiff.imagej_metadata, text, own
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


def by_pillow(compression):
    def write(path, stack):
        first, *rest = map(Image.fromarray, stack)
        first.save(path, save_all=True, append_images=rest, compression=compression)

    return write


def by_tifffile(**options):
    return lambda path, stack: tifffile.imwrite(path, stack, **GREY, **options)


def page_by_page(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True)


WRITERS = {
    "pillow": by_pillow(None),
    "libtiff": by_pillow("tiff_lzw"),
    "plain": by_tifffile(metadata=None),
    "shaped": by_tifffile(),
    "strips": by_tifffile(metadata=None, compression="zlib", rowsperstrip=2, byteorder=">"),
    "imagej": by_tifffile(imagej=True),
    "one directory": by_tifffile(truncate=True),
    "ome": by_tifffile(ome=True),
    "bigtiff": by_tifffile(metadata=None, bigtiff=True),
    "appended": page_by_page,
}


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
def test_no_cut_of_a_stack_gives_fewer_or_other_planes(writer, tmp_path):
    stack, path = values(3, 4, 5), tmp_path / "in.tif"
    WRITERS[writer](path, stack)
    whole, accepted = path.read_bytes(), []
    for length in [*range(1, len(whole), 3), len(whole)]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"in\.tif"):
            read_image(path)
        try:
            planes = [plane.values[0] for plane in read_planes(path)]
        except ValueError:
            continue
        assert_array_equal(planes, stack)
        accepted.append(length)
    assert accepted[-1] == len(whole)
    assert accepted[0] > len(whole) - 64  # only padding may be lost


@pytest.mark.parametrize("options", [{"ome": True}, {"imagej": True}])
def test_a_stack_that_ends_before_its_description_does_is_refused(options, tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, values(5, 9, 8), **options)
    with tifffile.TiffFile(path) as tiff:
        link = struct.pack("<I", tiff.pages[3].offset)
        place = tiff.pages[2].offset
    whole = path.read_bytes()
    path.write_bytes(whole[:place] + whole[place:].replace(link, bytes(4), 1))
    with pytest.raises(ValueError, match=r"truncated.* 5 (images|pages)"):
        list(read_planes(path))


@pytest.mark.parametrize("count", [1, 3])
def test_pages_that_were_extracted_with_their_description_get_a_warning(count, tmp_path):
    source, pages = tmp_path / "in.tif", values(count, 9, 8).squeeze()
    options = {"description": '{"shape": [5, 9, 8]}', "metadata": None, "compression": "zlib"}
    tifffile.imwrite(source, pages, **options, **GREY)
    with pytest.warns(UserWarning, match="lacks some of its pages"):
        rewrite_stack(source, tmp_path / "out.tif", lambda plane: plane.values + 1)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif", key=range(count)), pages + 1)


def test_several_arrays_with_one_directory_each_are_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for _ in range(2):
            writer.write(values(2, 9, 8), truncate=True)
    with pytest.raises(ValueError, match="several arrays"):
        list(read_planes(tmp_path / "in.tif"))


def test_one_private_tag_with_a_wild_offset_spoils_no_pixel(tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, values(2, 9, 8), extratags=[(65000, "s", 0, "a long note", True)])
    with tifffile.TiffFile(path) as tiff:
        place = tiff.pages.first.tags[65000].offset + 8
    whole = path.read_bytes()
    path.write_bytes(whole[:place] + struct.pack("<I", 2**30) + whole[place + 4 :])
    assert_array_equal([plane.values[0] for plane in read_planes(path)], values(2, 9, 8))


ORDERS = ["".join(order) for order in itertools.permutations("CYX") if order[1:] != ("X", "Y")]


@pytest.mark.parametrize("axes", [*ORDERS, "ZYXC", "YXZC", "YXZ", "ZYX", "TYXC", "hwc"])
@pytest.mark.parametrize(
    "options",
    [GREY, {**GREY, "compression": "zlib"}, {**GREY, "truncate": True}, {"photometric": "rgb"}],
    ids=["grey", "compressed", "one directory", "marked as RGBA"],
)
def test_planes_lie_along_the_stated_y_and_x(axes, options, tmp_path):
    names = axes.upper().replace("H", "Y").replace("W", "X")
    shape = [{"Y": 9, "X": 8, "T": 1}.get(name, 4) for name in names]
    if "rgb" in options.values() and shape[-1] != 4:
        options = {"photometric": "rgb", "planarconfig": "separate"} if shape[0] == 4 else GREY
    array, source, target = values(*shape), tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, array, metadata={"axes": axes}, **options)
    assert is_stack(source)
    rewrite_stack(source, target, lambda plane: plane.values.cumsum(1)[..., ::-1])
    expected = np.flip(array.cumsum(names.index("Y")), names.index("X"))
    assert_array_equal(tifffile.imread(target), expected)
    assert described(target) == described(source)


def test_each_array_of_a_file_has_its_own_axes_and_rgb_stays_together(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(values(2, 9, 8), metadata={"axes": "CYX"})
        writer.write(values(7, 6, 2, 3), photometric="rgb", metadata={"axes": "YXTS"})
    shapes = [plane.values.shape for plane in read_planes(tmp_path / "in.tif")]
    assert shapes == [(1, 9, 8), (1, 9, 8), (3, 7, 6), (3, 7, 6)]


def test_narrow_pages_without_named_axes_get_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", values(20, 24, 2))
    with pytest.warns(UserWarning, match="names no axes.*YXC"):
        rewrite_stack(tmp_path / "in.tif", tmp_path / "out.tif", lambda plane: plane.values)


def test_a_file_of_previews_alone_is_not_called_damaged(tmp_path):
    tifffile.imwrite(tmp_path / "raw.tif", values(9, 8), subfiletype=1)
    assert not is_stack(tmp_path / "raw.tif")
    with pytest.raises(ValueError, match="holds no image"):
        read_image(tmp_path / "raw.tif")


@pytest.mark.parametrize("options", [{}, {"bitspersample": 12}], ids=str)
def test_each_uncompressed_array_of_a_file_reads_back(options, tmp_path):
    arrays = values(2, 9, 8), values(5, 6, 7)
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for array in arrays:
            writer.write(array, **options)
    rewrite_stack(tmp_path / "in.tif", tmp_path / "out.tif", lambda plane: plane.values + 1)
    for index, array in enumerate(arrays):
        assert_array_equal(tifffile.imread(tmp_path / "out.tif", series=index), array + 1)


@pytest.mark.parametrize("byteorder", "<>")
def test_rational_tags_and_a_second_description_are_kept(byteorder, tmp_path):
    tags = [(271, "s", 0, "a maker", True), (286, 5, 1, (3, 4), True)]
    options = {"description": "my notes", "extratags": tags, "byteorder": byteorder}
    tifffile.imwrite(tmp_path / "in.tif", values(2, 9, 8), **options)
    rewrite_stack(tmp_path / "in.tif", tmp_path / "out.tif", lambda plane: plane.values)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        page = tiff.pages.first
        assert page.tags["XPosition"].value == (3, 4)
        assert (page.description, page.description1) == ("my notes", '{"shape": [2, 9, 8]}')


@pytest.mark.parametrize("options", [{}, {"imagej": True}], ids=str)
def test_a_description_of_the_layout_does_not_travel_with_the_exif_data(options, tmp_path):
    maker = [(271, "s", 0, "a maker", True)]
    tifffile.imwrite(tmp_path / "in.tif", values(9, 8), extratags=maker, **options)
    write_image(tmp_path / "out.tif", read_image(tmp_path / "in.tif"))
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.pages.first.tags["Make"].value, tiff.pages.first.description) == (
            "a maker",
            "",
        )


def test_a_single_uncompressed_image_stays_uncompressed(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", values(9, 8))
    rewrite_stack(tmp_path / "in.tif", tmp_path / "out.tif", lambda plane: plane.values)
    assert_array_equal(tifffile.memmap(tmp_path / "out.tif"), values(9, 8))
