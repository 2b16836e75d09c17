"""``restore`` on frames with photon noise."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from tests.microscope import GAIN, OFFSET, write_microscope_files

RATES = 30 * (data.camera()[60:188, 180:308] / 255) ** 2
COUNTS = np.random.default_rng(0).poisson(RATES)


def number(name, text):
    return float(re.search(rf"{name} (-?[\d.e+-]+\d|\d)", text)[1])


@pytest.mark.parametrize(
    ("name", "dtype", "gain", "offset"),
    [
        ("a.png", "u1", 4, 10),
        ("a.png", "u2", 12, 400),
        ("a.tif", "u1", 4, 10),
        ("a.tif", "i2", 12, 400),
        ("a.tif", "f4", 1e-3, 0.02),
    ],
)
@pytest.mark.parametrize("flags", ["", "--gain {} --offset {}"])
def test_the_parameters_are_in_the_files_units(name, dtype, gain, offset, flags, deepadmm):
    values = (gain * COUNTS + offset).astype(dtype)
    Image.fromarray(values).save(name) if name == "a.png" else tifffile.imwrite(name, values)
    status, said, errors = deepadmm(f"restore {name} -o b.tif {flags.format(gain, offset)}")
    assert (status, errors, said.count("(given)")) == (0, [], 2 * bool(flags))
    assert number("gain", said) == pytest.approx(gain, rel=0.1)
    assert number("offset", said) == pytest.approx(offset, abs=0.3 * gain)
    restored = tifffile.imread("b.tif")
    assert restored.dtype == dtype
    rates = (restored.astype(float) - offset) / gain
    assert np.linalg.norm(rates - RATES) < 0.4 * np.linalg.norm(COUNTS - RATES)
    assert rates.mean() == pytest.approx(COUNTS.mean(), rel=0.005)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_fractions_of_a_count_are_not_rounded_away(name, deepadmm):
    counts = np.random.default_rng(0).poisson(RATES / 60).astype("u2")
    Image.fromarray(counts).save(name)
    status, _, errors = deepadmm(f"restore {name} -o whole.tif --noise photon")
    assert (status, "--float" in errors[0]) == (0, True)
    assert deepadmm(f"restore {name} -o float.tif --noise photon --float")[::2] == (0, [])
    whole, exact = tifffile.imread("whole.tif"), tifffile.imread("float.tif")
    assert (whole.dtype, exact.dtype) == ("u2", "f4")
    assert [whole.mean(), exact.mean()] == pytest.approx([counts.mean()] * 2, rel=0.01)
    assert np.linalg.norm(exact - RATES / 60) < 0.2 * np.linalg.norm(counts - RATES / 60)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_float_copy_keeps_the_axes_and_the_calibration(kind, deepadmm):
    stack = np.stack([COUNTS, 0 * COUNTS]).astype("u2")
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.25, "unit": "um"}
    tifffile.imwrite("a.tif", stack, metadata=metadata, resolution=(4, 4), **{kind: True})
    assert "1 of 2 planes: photon noise" in deepadmm("restore a.tif -o b.tif --gain 1 --float")[1]
    with tifffile.TiffFile("b.tif") as file:
        (series,) = file.series
        assert (series.kind, series.axes, series.dtype) == (kind, "CYX", "f4")
        assert file.pages.first.resolution == (4, 4)
        assert kind != "ome" or 'Type="float"' in file.ome_metadata
        assert series.asarray().mean((1, 2)) == pytest.approx([COUNTS.mean(), 0], rel=0.005)


def test_float_results_in_a_folder_are_tiff_files(deepadmm):
    Path("frames").mkdir()
    for name in ("a.png", "a.tif", "b.png"):
        Image.fromarray(COUNTS.astype("u1")).save(f"frames/{name}")
    assert deepadmm("restore frames -o out --float")[0] == 0
    for name in ("a.png.tif", "a.tif", "b.tif"):
        assert tifffile.imread(f"out/{name}").mean() == pytest.approx(COUNTS.mean(), rel=0.005)


def test_a_named_model_runs_under_the_transform(deepadmm):
    tifffile.imwrite("a.tif", COUNTS.astype("f4"))
    errors = []
    for noise in ("photon", "gaussian"):
        assert deepadmm(f"restore a.tif -o {noise}.tif --model denoise-v1 --noise {noise}")[0] == 0
        errors.append(np.linalg.norm(tifffile.imread(f"{noise}.tif") - RATES))
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--noise photon --sigma 5", "leave out --sigma"),
        (f"--gain {GAIN} --noise gaussian", "leave out --sigma and --noise gaussian"),
        (f"--gain {GAIN} --scale 2", "does not go with --mask, --scale"),
        (f"--offset {OFFSET} --model mri", "do not apply to k-space"),
        ("--offset 60000", "no value is above the offset"),
        ("--offset nan", "offset must be finite"),
        ("--float -o b.png", "--float needs a .tif output"),
    ],
)
def test_flags_that_do_not_fit_are_named(flags, message, deepadmm):
    write_microscope_files()
    status, _, errors = deepadmm(f"restore frame.tif -o b.tif {flags}")
    assert status != 0
    assert message in errors[0]
