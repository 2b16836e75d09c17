"""``restore`` with a 3-D PSF, on each layout that TIFF files have."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.signal import fftconvolve

from deepadmm.imaging import deconvolve
from tests.microscope import PSF, gaussian, recorded, shell

SCENE = shell((10, 16, 18), 3)
NARROW = gaussian((1, 0.7, 0.7), (4, 3, 3))
CHANNELS = np.stack([recorded(SCENE), recorded(SCENE[..., ::-1] / 3, NARROW)])
COMMAND = "restore stack.tif --blur psf.tif -o out.tif"


@functools.cache
def expected(channel, is_narrow=False):
    return deconvolve(CHANNELS[channel], NARROW if is_narrow else PSF).numpy()


@pytest.fixture(autouse=True)
def _files(deepadmm):
    tifffile.imwrite("stack.tif", CHANNELS[0])
    tifffile.imwrite("psf.tif", PSF)


def assert_is(found, wanted):
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None, "compression": "zlib"},
        {"byteorder": ">", "bigtiff": True},
        {"truncate": True},
        {"volumetric": True, "tile": (16, 16, 16)},
        {"imagej": True, "metadata": {"axes": "ZYX"}, "colormap": np.zeros((3, 256), "u2")},
    ],
    ids=str,
)
def test_the_storage_does_not_matter(options, deepadmm):
    tifffile.imwrite("stack.tif", CHANNELS[0], **options)
    status, said, errors = deepadmm(COMMAND)
    assert (status, errors, "deconvolved in 3-D; gain" in said) == (0, [], True)
    assert_is(tifffile.imread("out.tif"), expected(0))
    assert sorted(os.listdir()) == ["out.tif", "psf.tif", "stack.tif"]


@pytest.mark.parametrize(
    ("kind", "axes"), [("imagej", "ZCYX"), ("ome", "CZYX"), ("ome", "ZTYX"), ("shaped", "YXZC")]
)
def test_the_channels_and_the_calibration_are_kept(kind, axes, deepadmm):
    order = ["CZYX".index(name) for name in axes.replace("T", "C")]
    metadata = {"axes": axes, "spacing": 0.3, "unit": "um", "PhysicalSizeZ": 0.3}
    options = {kind: True, "metadata": metadata, "resolution": (8, 8), "photometric": "minisblack"}
    tifffile.imwrite("stack.tif", CHANNELS.transpose(order), **options)
    assert "2 volumes" in deepadmm(COMMAND)[1]
    with tifffile.TiffFile("out.tif") as file:
        (series,) = file.series
        assert (series.kind, series.axes, file.pages.first.resolution) == (kind, axes, (8, 8))
        assert "0.3" in file.pages.first.description
        assert_is(series.asarray(), np.stack([expected(0), expected(1)]).transpose(order))


@pytest.mark.parametrize("psf", ["psf.tif", "psf.npy"])
def test_each_channel_may_have_its_own_psf(psf, deepadmm):
    tifffile.imwrite("stack.tif", CHANNELS)
    (np.save if psf == "psf.npy" else tifffile.imwrite)(psf, np.stack([PSF, NARROW]))
    assert deepadmm(f"restore stack.tif --blur {psf} -o out.tif --axes CSHW")[0] == 0
    assert_is(tifffile.imread("out.tif"), np.stack([expected(0), expected(1, True)]))


def test_each_series_of_a_file_is_deconvolved(deepadmm):
    with tifffile.TiffWriter("stack.tif", ome=True) as writer:
        for volume in CHANNELS:
            writer.write(volume, metadata={"axes": "ZYX"})
    assert deepadmm(COMMAND)[0] == 0
    for channel in (0, 1):
        assert_is(tifffile.imread("out.tif", series=channel), expected(channel))


def test_files_that_were_written_page_by_page_are_volumes(deepadmm):
    for name, volume in {"stack.tif": CHANNELS[0], "psf.tif": PSF}.items():
        with tifffile.TiffWriter(name) as writer:
            for plane in volume:
                writer.write(plane)
    assert deepadmm(COMMAND)[0] == 0
    assert_is(tifffile.imread("out.tif", key=slice(None)), expected(0))


def test_an_empty_channel_and_alpha_are_left_as_they_are(deepadmm):
    empty = np.zeros_like(CHANNELS[0])
    empty[3, 4, 5] = 1
    stack = np.stack([CHANNELS[0], empty, *CHANNELS[::-1]], -1)
    tifffile.imwrite("stack.tif", stack, photometric="rgb", extrasamples=["unassalpha"])
    status, said, (warning,) = deepadmm(COMMAND)
    assert (status, "2 volumes" in said, "1 of 3 volumes" in warning) == (0, True, True)
    wanted = np.stack([expected(0), empty, expected(1), CHANNELS[0]], -1)
    assert_is(tifffile.imread("out.tif"), wanted)


@pytest.mark.parametrize("peak", [150, 3000])
def test_the_offset_under_a_measured_psf_is_subtracted(peak, deepadmm):
    bead = np.random.default_rng(0).normal(100 + peak * PSF / PSF.max(), 2)
    tifffile.imwrite("psf.tif", bead.astype("u2"))
    assert "was subtracted" in deepadmm(COMMAND)[2][0]
    errors = [
        np.linalg.norm(x - 100 - 2 * SCENE) for x in (tifffile.imread("out.tif"), expected(0))
    ]
    assert errors[0] < 1.3 * errors[1]


def test_a_closely_cropped_psf_has_no_background(deepadmm):
    tifffile.imwrite("psf.tif", gaussian((2, 2, 2), (2, 2, 2)))
    assert deepadmm(COMMAND)[::2] == (0, [])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_three_slices_that_tifffile_stores_as_rgb_are_slices(deepadmm):
    options = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite("stack.tif", CHANNELS[0, 4:7], **options)
    tifffile.imwrite("psf.tif", PSF[3:6], **options)
    assert deepadmm(COMMAND)[0] == 0
    assert_is(tifffile.imread("out.tif"), deconvolve(CHANNELS[0, 4:7], PSF[3:6]).numpy())


@pytest.mark.parametrize("name", ["frame.png", "frame.tif"])
def test_a_2d_kernel_deconvolves_each_plane(name, deepadmm):
    np.save("kernel.npy", kernel := PSF.sum(0))
    frame = np.random.default_rng(0).poisson(fftconvolve(SCENE[5], kernel, "same") + 1)
    Image.fromarray(frame.astype("u2")).save(name)
    assert deepadmm(f"restore {name} --blur kernel.npy --gain 1 -o out.tif")[0] == 0
    result = tifffile.imread("out.tif")
    assert result.sum() == pytest.approx(frame.sum(), rel=1e-4)
    assert np.linalg.norm(result - SCENE[5]) < 0.7 * np.linalg.norm(frame - SCENE[5])


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.fft.ifftshift(PSF), "in the corner"),
        (np.pad(PSF, [(0, 0), (0, 0), (8, 0)]), "4 voxels from its middle"),
    ],
    ids=["corner", "off centre"],
)
def test_a_doubtful_psf_gets_a_warning(psf, message, deepadmm):
    tifffile.imwrite("psf.tif", psf)
    status, _, (warning,) = deepadmm(COMMAND)
    assert (status, message in warning) == (0, True)
    if "corner" in message:
        assert_is(tifffile.imread("out.tif"), expected(0))


@pytest.mark.parametrize(("nanometres", "count"), [(300, 0), (150, 1)])
def test_a_psf_with_other_voxels_gets_a_warning(nanometres, count, deepadmm):
    metadata = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("stack.tif", CHANNELS[0], imagej=True, metadata=metadata, resolution=(8, 8))
    sizes = {"X": 0.125, "Y": 0.125, "Z": nanometres, "ZUnit": "nm"}
    metadata = {f"PhysicalSize{name}": value for name, value in sizes.items()}
    tifffile.imwrite("psf.tif", PSF, ome=True, metadata={"axes": "ZYX", **metadata})
    errors = deepadmm(COMMAND)[2]
    assert ["0.15×0.125×0.125 µm" in each for each in errors] == [True] * count


def cut_short(name):
    Path(name).write_bytes(Path(name).read_bytes()[:1500])


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda: cut_short("stack.tif"), "", "stack.tif"),
        (lambda: cut_short("psf.tif"), "", "psf.tif"),
        (lambda: tifffile.imwrite("psf.tif", np.pad(PSF, 1)), "", "11×9×9, is larger than"),
        (lambda: tifffile.imwrite("psf.tif", 0 * PSF), "", "psf.tif: the PSF must"),
        (lambda: tifffile.imwrite("psf.tif", np.stack([PSF] * 2)), "", "2 channels, but the stack"),
        (lambda: tifffile.imwrite("stack.tif", CHANNELS[0, 0]), "", "than the stack, 1×16×18"),
        (lambda: tifffile.imwrite("stack.tif", CHANNELS), "", "Name them with --axes"),
        (lambda: tifffile.imwrite("stack.tif", CHANNELS[0], imagej=True), "", "--axes ZYX"),
        (lambda: None, "--axes CZYX", "names 4 axes, but the shape is (10, 16, 18)"),
        (lambda: None, "--axes CYX", "one each of Z"),
        (lambda: None, "--sigma 5", "leave out --sigma"),
        (lambda: None, "--model reconstruct", "takes no --model"),
        (lambda: None, "-o out.png", "write .tif"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(change, flags, message, deepadmm):
    change()
    status, _, errors = deepadmm(f"{COMMAND} {flags}")
    assert status != 0
    assert message in errors[0]
    assert sorted(os.listdir()) == ["psf.tif", "stack.tif"]
