"""What works without the libraries of the less common formats, and what is said when one is needed.

Each test starts a process in which they cannot be imported.
"""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image
from skimage import data

from deepadmm.cli import main
from deepadmm.io.images import StoredImage, write_image
from tests.runs import IMAGES, SIGNALS

LIBRARIES = ["imagecodecs", "jpeglib", "openpyxl", "h5py", "tifffile", "pillow_heif"]
PROGRAM = """
import contextlib, io, json, sys
absent, commands = json.loads(sys.argv[1])
sys.modules.update(dict.fromkeys(absent))
from deepadmm.cli import main
outcomes = []
for words in commands:
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        outcomes.append([main(words), errors.getvalue()])
print(json.dumps(outcomes))
"""


def run_without(absent, commands):
    """Each command's exit status and standard error."""
    program = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}){PROGRAM}"
    command = [sys.executable, "-c", program, json.dumps([absent, commands])]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout.splitlines()[-1])


@pytest.fixture(autouse=True)
def _in_a_folder_with_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    image = Image.fromarray(data.chelsea()[100:148, 100:148])
    image.save("images/a.png")
    image.save("images/b.jpg", quality=30)


@pytest.mark.slow
def test_training_and_restoring_ordinary_images_need_none_of_them():
    sources = {
        "photographs": IMAGES,
        "synthetic": SIGNALS,
        "folder": [*IMAGES, "--data.source=images"],
    }
    commands = [["train", "-o", name, *words] for name, words in sources.items()]
    restoring = {"a.png": ["images/a.png", "--sigma=10"], "b.png": ["images/b.jpg", "--model=jpeg"]}
    restoring["c.jpg"] = ["images/b.jpg"]
    commands += [["restore", *words, "-o", name] for name, words in restoring.items()]
    for status, errors in run_without(LIBRARIES, commands):
        assert status == 0, errors
    for name, words in restoring.items():
        assert main(["restore", *words, "-o", f"with-{name}"]) == 0
        with_them, without = (np.array(Image.open(each), int) for each in (f"with-{name}", name))
        assert abs(with_them - without).max() <= 1  # the processes differ in their threads


@pytest.mark.slow
def test_a_format_that_needs_one_names_it():
    pixels = np.random.default_rng(0).random((1, 16, 16), np.float32)
    write_image("deep.png", StoredImage(pixels, depth="uint16"))
    write_image("plain.tif", StoredImage(pixels))
    Image.new("CMYK", (16, 16)).save("inks.jpg", icc_profile=bytes(16) + b"CMYK")
    openpyxl.Workbook().save("table.xlsx")
    np.save("scan.npy", pixels[0] + 0j)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = pixels[0] + 0j
    cases = [
        ("imagecodecs", "restore deep.png -o out.png"),
        ("imagecodecs", "restore inks.jpg -o out.png"),
        ("tifffile", "restore plain.tif -o out.png"),
        ("tifffile", "restore images/a.png -o out.tif"),
        ("tifffile", "restore scan.npy --model=mri -o out.tif"),
        ("h5py", "restore scan.h5 --model=mri -o out.npy"),
        ("h5py", "restore scan.npy --model=mri -o out.h5"),
        ("openpyxl", "pca table.xlsx -o out"),
    ]
    outcomes = run_without(LIBRARIES, [command.split() for _, command in cases])
    for (package, command), (status, errors) in zip(cases, outcomes, strict=True):
        assert status == 1, command
        assert f"needs the package {package}: run pip install {package}" in errors, command
        assert "damaged" not in errors, command


@pytest.mark.slow
def test_a_tiff_needs_imagecodecs_only_for_some_compressions():
    for compression in ("zlib", "lzw"):
        tifffile.imwrite(f"{compression}.tif", data.camera()[:32, :32], compression=compression)
    commands = [
        ["restore", f"{name}.tif", "--sigma=5", f"-o{name}.png"] for name in ("zlib", "lzw")
    ]
    (status, errors), (_, refusal) = run_without(["imagecodecs"], commands)
    assert status == 0, errors
    assert "compression needs the package imagecodecs" in refusal
