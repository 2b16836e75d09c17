"""A restored OME-TIFF file shows the restored pixels to a reader that follows its links."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from deepadmm.io.images import read_image, write_image
from deepadmm.io.images.stacks import rewrite_stack

pytestmark = pytest.mark.filterwarnings("error")
PLANES = np.random.default_rng(0).integers(0, 100, (2, 9, 8)).astype("u2")
UUIDS = [f"urn:uuid:{digit * 8}-0000-4000-8000-000000000000" for digit in "abc"]
NAMES = ["z0.ome.tif", "z1.ome.tif"]


def document(identity, content):
    identity = f'UUID="{identity}"' * bool(identity)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {identity}>{content}</OME>'
    )


def image(*places):
    """Each place is the (page, name, UUID) of one slice."""
    planes = "".join(
        f'<TiffData IFD="{page}" FirstZ="{z}" PlaneCount="1">'
        + f'<UUID FileName="{name}">{identity}</UUID>' * bool(name)
        + "</TiffData>"
        for z, (page, name, identity) in enumerate(places)
    )
    return (
        '<Image ID="Image:0" Name="raw.ome.tif"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint16" SizeX="8" SizeY="9" SizeZ="{len(places)}" SizeC="1" SizeT="1" '
        'PhysicalSizeX="0.2" PhysicalSizeXUnit="µm"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        f"{planes}</Pixels></Image>"
    )


def save(path, values, xml, **options):
    tifffile.imwrite(path, values, description=xml.encode(), metadata=None, **options)


def restore(source, target):
    rewrite_stack(source, target, lambda plane: plane.values + 1)
    with tifffile.TiffFile(target) as tiff:
        return tiff.pages.first.description


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["in each file", "in a companion", "in the first file"])
def saved_set(request):
    whole = image(*[(0, NAMES[z], UUIDS[z]) for z in (0, 1)])
    texts = [document(identity, whole) for identity in UUIDS]
    if request.param == "in a companion":
        Path("set.companion.ome").write_text(texts[2], encoding="utf-8")
        pointer = f'<BinaryOnly MetadataFile="set.companion.ome" UUID="{UUIDS[2]}"/>'
        texts = [document(identity, pointer) for identity in UUIDS]
    elif request.param == "in the first file":
        pointer = f'<BinaryOnly MetadataFile="{NAMES[0]}" UUID="{UUIDS[0]}"/>'
        own = image((0, "", ""), (0, NAMES[1], UUIDS[1]))
        texts = [document(UUIDS[0], own), document(UUIDS[1], pointer)]
    for z in (0, 1):
        save(NAMES[z], PLANES[z], texts[z])


@pytest.mark.parametrize("identity", [UUIDS[0], ""])
@pytest.mark.parametrize("source", ["raw.ome.tif", "renamed.tif"])
def test_one_file_describes_only_itself(source, identity):
    save(source, PLANES, document(identity, image(*[(z, "raw.ome.tif", UUIDS[0]) for z in (0, 1)])))
    xml = restore(source, "clean.ome.tif")
    assert UUIDS[0] not in xml
    assert "FileName" not in xml
    assert source not in xml
    assert 'PhysicalSizeX="0.2" PhysicalSizeXUnit="µm"' in xml
    assert_array_equal(tifffile.imread("clean.ome.tif"), PLANES + 1)


def test_a_set_that_is_restored_into_a_folder_stays_a_set(saved_set):
    texts = [restore(name, f"out/{name}") for name in NAMES]
    identities = [tifffile.xml2dict(text)["OME"]["UUID"] for text in texts]
    assert len({*identities, *UUIDS}) == 5
    assert all(identity in texts[1] for identity in identities)
    for name, text in zip(NAMES, texts, strict=True):
        assert not any(old in text for old in [*UUIDS, "companion"])
        assert_array_equal(tifffile.imread(f"out/{name}"), PLANES + 1)


@pytest.mark.parametrize("z", [0, 1])
def test_one_file_of_a_set_under_a_new_name_shows_no_noisy_plane(z, saved_set):
    with pytest.warns(UserWarning, match=f"lacks the planes in '{NAMES[1 - z]}'"):
        xml = restore(NAMES[z], "clean.ome.tif")
    assert not any(old in xml for old in [*UUIDS, *NAMES, "companion"])
    shown = tifffile.imread("clean.ome.tif")
    assert_array_equal(shown[z], PLANES[z] + 1)
    assert not shown[1 - z].any()


def test_a_set_that_is_restored_in_place_keeps_its_links(saved_set):
    for name in NAMES:
        restore(name, name)
    assert_array_equal([tifffile.imread(name, key=0) for name in NAMES], PLANES + 1)
    with tifffile.TiffFile(NAMES[0]) as tiff:
        assert UUIDS[0] in tiff.ome_metadata


def test_a_link_that_would_reach_the_noisy_file_is_turned_into_the_output_folder():
    Path("in").mkdir()
    whole = image(*[(0, f"../in/{NAMES[z]}", UUIDS[z]) for z in (0, 1)])
    for z in (0, 1):
        save(f"in/{NAMES[z]}", PLANES[z], document(UUIDS[z], whole))
        restore(f"in/{NAMES[z]}", f"out/{NAMES[z]}")
    assert_array_equal(tifffile.imread(f"out/{NAMES[0]}"), PLANES + 1)


def test_a_missing_companion_gives_a_plain_file_and_a_warning():
    save("a.ome.tif", PLANES, document(UUIDS[0], '<BinaryOnly MetadataFile="gone.ome" UUID="x"/>'))
    with pytest.warns(UserWarning, match=r"gone\.ome, which is missing"):
        assert restore("a.ome.tif", "clean.tif") == ""
    assert_array_equal(tifffile.imread("clean.tif"), PLANES + 1)


def test_the_xml_does_not_travel_with_the_exif_data():
    xml = document(UUIDS[0], image((0, "raw.ome.tif", UUIDS[0])))
    save("raw.ome.tif", PLANES[0], xml, extratags=[(271, "s", 0, "a maker", True)])
    write_image("copy.tif", read_image("raw.ome.tif"))
    assert b"a maker" in Path("copy.tif").read_bytes()
    assert b"raw.ome.tif" not in Path("copy.tif").read_bytes()
