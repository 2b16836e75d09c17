"""Each example solves its problem at a small size, returns a figure, and is in the gallery."""

import io
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.tiny_transformer import save_tiny_transformer, write_text

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))

# For each example: the arguments of main, and a check of the lines "name: number" that it prints.
SMALL = {
    "a_table_as_it_comes": (
        {"levels": "0.1 0.9"},
        lambda n: n["R² on the new rows"] > 0.45 and 70 < n["between the outer quantiles"] < 90,
    ),
    "classify_digits": (
        {"steps": 40},
        lambda n: n["accuracy on the new digits"] > 90 and 0 < n["nonzeros in the deep code"] < 70,
    ),
    "code_a_signal_exactly": (
        {"size": 24},
        lambda n: 0.95 < n["largest correlation over b"] < 1.05 and 0 < n["nonzero codes"] < 10,
    ),
    "deconvolve_a_stack": (
        {"size": 32},
        lambda n: n["deconvolved"] > n["best Richardson–Lucy"] > n["recorded"],
    ),
    "deconvolve_photon_counts": (
        {"size": 48},
        lambda n: n["sparse"] > max(n["counts"] + 3, n["best Richardson–Lucy"] - 0.5),
    ),
    "denoise_a_photograph": ({"size": 96}, lambda n: n["restored"] > n["noisy"] + 7),
    "denoise_photon_counts": (
        {"size": 128},
        lambda n: n["photon noise model"] > n["Gaussian noise model"] + 1 and 3.6 < n["gain"] < 4.4,
    ),
    "fill_in_missing_pixels": (
        {"size": 48, "iterations": 40},
        lambda n: n["sparse"] > n["biharmonic"] - 3,
    ),
    "find_events": ({"seconds": 4}, lambda n: len(n) == 2 and min(n.values()) > 98),
    "find_waveforms": ({"lengths": (5000, 3000)}, lambda n: len(n) == 3 and min(n.values()) > 0.98),
    "language_model_features": (
        {"model_name": "tiny", "text_file": "text.txt", "atoms": 48, "nonzeros": 4, "seconds": 2},
        lambda n: (
            n["FVU"] < 0.3
            and 2 < n["L0"] <= 4
            and '"w7"' in Path("features.html").read_text("utf-8")
        ),
    ),
    "learn_filters": (
        {"size": 48},
        lambda n: n["objective with learned filters"] < 0.9 * n["objective with random filters"],
    ),
    "mri_with_no_training": (
        {"step": 2},
        lambda n: all(
            n[f"{m}, restored"] > n[f"{m}, zero-filled"] + 2 for m in ("points", "lines")
        ),
    ),
    "mri_from_a_scanner_file": ({"step": 4}, lambda n: n["restored"] > n["zero-filled"] + 4),
    "multi_coil_mri": ({"size": 48}, lambda n: n["sparse"] > n["zero-filled"] + 6),
    "remove_salt_and_pepper": (
        {"size": 48},
        lambda n: n["noisy"] + 12 < n["ℓ1 loss"] < n["black and white masked"] - 3,
    ),
    "repair_a_photograph": (
        {"size": 72},
        lambda n: all(
            n[f"{case}, restored"] > n[case] + 2 for case in ("shaken", "holes", "small")
        ),
    ),
    "sparse_regression": ({"alphas": 4}, lambda n: n["R² on the test rows"] > 0.35),
    "tomography_with_deepinverse": (
        {"size": 32, "angles": 10},
        lambda n: n["sparse"] > n["filtered back-projection"] + 3.5,
    ),
    "train_in_your_own_loop": ({"steps": 15, "size": 48}, lambda n: n["restored"] > n["noisy"] + 4),
    "train_with_no_clean_data": (
        {"steps": 15, "size": 48},
        lambda n: n["restored"] > n["noisy"] + 4,
    ),
    "train_with_lightning": (
        {"epochs": 2},
        lambda n: n["error of the network"] < n["error of the mean digit"],
    ),
    "two_layers": (
        {"steps": 50},
        lambda n: n["error of the deep code"] < 0.8 * n["error of the noisy digits"],
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_solves_its_problem(name, tmp_path, monkeypatch, capsys):
    if "deepinverse" in name:
        pytest.importorskip("deepinv")
    monkeypatch.chdir(tmp_path)
    if "language_model" in name:
        save_tiny_transformer("tiny")
        write_text("text.txt")
    plt.switch_backend("agg")
    arguments, holds = SMALL[name]
    figure = runpy.run_path(ROOT / f"examples/{name}.py")["main"](**arguments)
    figure.savefig(io.BytesIO(), dpi=30)
    assert all(panel.has_data() for panel in figure.axes)
    plt.close(figure)
    printed = re.findall(r"^([^:\n]+): (-?\d+\.?\d*)", capsys.readouterr().out, re.M)
    assert holds({label: float(number) for label, number in printed}), printed


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_example_is_in_the_gallery(name):
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert f"(../examples/{name}.py)" in page
    assert f"(gallery/{name}.png)" in page
