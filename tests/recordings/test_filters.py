"""The high-pass filter and resampling, against SciPy and NumPy."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import resample_poly

from deepadmm.recordings.baseline import without_baseline
from tests.planted import RATE, as_recording

NOISE = np.random.default_rng(0).standard_normal((2, 1500))


def in_parts(recording, size):
    starts = range(0, recording.length, size)
    return np.hstack([recording.read(n, min(n + size, recording.length)) for n in starts])


def test_the_baseline_is_a_gaussian_mean_away_from_the_ends():
    found = without_baseline(torch.from_numpy(NOISE), 0.01).numpy()
    expected = NOISE - gaussian_filter1d(NOISE, np.sqrt(np.log(2) / 2) / np.pi / 0.01)
    np.testing.assert_allclose(found[:, 80:-80], expected[:, 80:-80], atol=1e-5)


@pytest.mark.parametrize("multiple", [0.25, 1, 3])
def test_the_gain_is_one_half_at_the_cutoff(multiple):
    wave = np.cos(2 * np.pi * 0.01 * multiple * np.arange(-800, 800))
    gain = without_baseline(torch.from_numpy(wave), 0.01)[800]
    assert float(gain) == pytest.approx(1 - 2 ** -(multiple**2), abs=1e-3)


def test_a_steep_drift_leaves_no_step_at_a_gap_or_an_end():
    ramp = 1e6 + np.arange(600.0)
    ramp[200:330] = np.nan
    found = without_baseline(torch.from_numpy(ramp), 0.01).numpy()
    assert (np.isnan(found) == np.isnan(ramp)).all()
    assert np.nanmax(np.abs(found)) < 0.1  # A weighted mean would leave 15.


def test_filtering_in_parts_equals_filtering_the_whole():
    signal = NOISE.copy()
    signal[0, 300:340] = np.nan
    whole = without_baseline(torch.from_numpy(signal), 5 / RATE)
    np.testing.assert_allclose(in_parts(as_recording(signal).high_passed(5), 97), whole, atol=1e-9)


@pytest.mark.parametrize(("up", "down"), [(2, 1), (1, 3), (18, 25), (160, 147)])
def test_resampling_in_parts_equals_scipy_on_the_whole(up, down):
    resampled = as_recording(NOISE).resampled(RATE * up / down)
    found, expected = (
        in_parts(resampled, 211),
        resample_poly(NOISE, up, down, axis=1, padtype="edge"),
    )
    assert resampled.rate == pytest.approx(RATE * up / down)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_rate_that_differs_by_rounding_is_not_resampled():
    recording = as_recording(NOISE)
    assert recording.resampled(RATE * 1.0001) is recording


def test_infinity_is_refused_with_its_sample():
    with pytest.raises(ValueError, match="planted: sample 2 is infinite"):
        as_recording(np.array([[0, 1, np.inf]])).read(1, 3)
