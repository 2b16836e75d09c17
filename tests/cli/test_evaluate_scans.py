"""``evaluate`` on k-space files, against scikit-image's metrics of what ``restore`` writes."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from skimage import metrics

from tests.scans import LINES, body, inverted, sensitivities, transformed, write_fastmri


def expected_scores(truth, images, prefix=""):
    peak = truth.max()
    pairs = zip(truth, images, strict=True)
    return {
        f"{prefix}nmse": metrics.normalized_root_mse(truth, images) ** 2,
        f"{prefix}psnr": metrics.peak_signal_noise_ratio(truth, images, data_range=peak),
        f"{prefix}ssim": np.mean(
            [metrics.structural_similarity(*p, data_range=peak) for p in pairs]
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("coils", [1, 2])
def test_the_scores_are_fastmris(coils, deepadmm):
    Path("full").mkdir(), Path("test").mkdir(), np.save("m.npy", LINES)
    kspace, truth = write_fastmri("full/a.h5", coils=coils)
    write_fastmri("test/a.h5", coils=coils, mask=LINES)
    if coils == 1:  # the single-coil track stores both, and scores only reconstruction_esc
        with h5py.File("full/a.h5", "a") as file:
            file["reconstruction_rss"] = 2 * truth
    deepadmm("restore test/a.h5 --model mri -o out.npy")
    zero_filled = np.linalg.norm(inverted(kspace * LINES), axis=1)[:, 24:72, 4:52]
    expected = expected_scores(truth, abs(np.load("out.npy")))
    expected |= expected_scores(truth, zero_filled, "input_")
    data = "full --mask m.npy" if coils == 1 else "test --targets full"
    status, said, errors = deepadmm(f"evaluate mri --data {data} -o s.csv")
    assert (status, errors, f"PSNR {expected['input_psnr']:.2f}" in said) == (0, [], True)
    assert pd.read_csv("s.csv").loc[0, list(expected)].to_dict() == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_each_volume_gets_a_mask_and_a_bad_one_is_reported(deepadmm):
    Path("set").mkdir()
    write_fastmri("set/a.h5", ["moon"], 1, mask=LINES), write_fastmri("set/b.h5", ["moon"], 1)
    Path("set/c.h5").write_bytes(Path("set/b.h5").read_bytes()[:3000])
    status, said, errors = deepadmm("evaluate mri --data set --acceleration 2 -o all.csv")
    assert (status, "no truth" in errors[0], "c.h5" in errors[1]) == (1, True, True)
    assert "random lines, acceleration 2, centre fraction 0.16" in said
    deepadmm("evaluate mri --data set/b.h5 --acceleration 2 -o one.csv --plot curve.svg")
    assert Path("all.csv").read_text() == Path("one.csv").read_text()
    assert Path("curve.svg").exists()


@pytest.mark.slow
def test_a_plain_array_is_scored_against_its_root_sum_of_squares(deepadmm):
    images = body() * sensitivities(2)
    np.save("a.npy", np.fft.fft2(images, norm="ortho"))
    mask = "--lines equispaced --acceleration 56 --centre-fraction 0.25"
    assert deepadmm(f"evaluate mri --data a.npy --axes CHW {mask} -o s.csv")[::2] == (0, [])
    lines = abs(np.arange(56) - 27.5) < 7
    zero_filled = np.linalg.norm(inverted(transformed(images) * lines), axis=0)
    expected = expected_scores(body()[None], zero_filled[None])["psnr"]
    assert pd.read_csv("s.csv")["input_psnr"][0] == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mri --data a.h5 --keep 0.3", "--keep does not apply"),
        ("mri --data a.h5 --sigma 3", "--sigma does not apply"),
        ("mri --data a.h5 --mask m.npy --acceleration 3", "does not go with --mask"),
        ("mri --data a.h5 --mask m.npy", "--mask has shape (5,)"),
        ("mri --data a.h5 --centre-fraction 0", "raise --centre-fraction"),
        ("mri --data a.h5 --targets two.h5", "does not fit the images"),
        ("mri --data photographs --acceleration 4", "needs k-space files"),
    ],
)
def test_flags_that_do_not_fit_are_named(words, message, deepadmm):
    write_fastmri("a.h5", ["moon"], 2), write_fastmri("two.h5", coils=1), np.save("m", np.ones(5))
    status, _, errors = deepadmm(f"evaluate {words}")
    assert (status, message in errors[-1]) == (1, True)
