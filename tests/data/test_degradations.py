"""Each measurement and noise against its definition."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from deepadmm.data.degradations import DegradationConfig, build_degradation


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def degraded(side=16, count=6, clean=None, **keys):
    clean = 0.1 + 0.8 * torch.rand(count, 1, side, side) if clean is None else clean
    degradation = build_degradation(DegradationConfig(**keys), clean.shape[1:], True)
    batch = degradation(clean, np.random.default_rng(0))
    return batch, degradation.measurement(batch)


def test_each_sample_draws_its_own_kernel_from_a_pool():
    pool = np.random.default_rng(1).random((3, 1, 2, 5))
    np.save("kernels", pool)
    batch, _ = degraded(count=12, measurement="blur", file="kernels.npy", border="valid")
    used = set()
    for clean, observed in zip(batch["clean"], batch["observed"], strict=True):
        errors = [abs(signal.convolve(clean, k, "valid") - observed.numpy()).max() for k in pool]
        assert min(errors) < 1e-5
        used.add(np.argmin(errors))
    assert len(used) == 3


def test_a_range_of_widths_gives_each_sample_its_own_gaussian():
    batch, _ = degraded(measurement="blur", blur_width=(0.8, 2.0))
    taps = batch["kernel"][:, 0, 6]
    widths = (2 * (taps[:, 6] / taps[:, 7]).log()).rsqrt().tolist()
    assert 0.8 <= min(widths) < max(widths) - 0.3 <= 1.7
    for clean, observed, width in zip(batch["clean"], batch["observed"], widths, strict=True):
        expected = ndimage.gaussian_filter(clean[0], width, mode="wrap", radius=6)
        np.testing.assert_allclose(observed[0], expected, atol=1e-5)


def test_downsampling_takes_block_means():
    batch, _ = degraded(measurement="downsample", scale=4)
    torch.testing.assert_close(batch["observed"], torch.nn.functional.avg_pool2d(batch["clean"], 4))


@pytest.mark.parametrize("side", [7, 8])
def test_centred_coils_always_see_frequency_zero(side):
    coils = torch.randn(3, side, side, dtype=torch.cfloat)
    np.save("coils", coils)
    batch, _ = degraded(side, measurement="fourier", keep=0.1, centred=True, coils="coils.npy")
    assert batch["mask"][..., side // 2, side // 2].all()
    images = np.fft.ifftshift(coils * batch["clean"], (2, 3))
    spectra = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))
    np.testing.assert_allclose(batch["observed"], spectra * batch["mask"].numpy(), atol=1e-5)


def test_impulses_are_black_or_white():
    batch, _ = degraded(64, impulse=0.3)
    hit = batch["observed"][batch["observed"] != batch["clean"]]
    assert set(hit.tolist()) == {0, 1}
    assert len(hit) / batch["clean"].numel() == pytest.approx(0.3, abs=0.01)
    assert hit.mean() == pytest.approx(0.5, abs=0.02)


def test_photons_are_whole_counts_in_the_signals_units():
    term = {"loss": "poisson", "weight": 2.0, "relative": True}
    batch, measurement = degraded(64, measurement="identity", photons=(5, 500), **term)
    photons = measurement.weight[:, None, None, None] / 2
    counts, rates = batch["observed"] * photons, batch["clean"] * photons
    assert 5 <= photons.min() < photons.max() / 5 <= 100
    torch.testing.assert_close(counts, counts.round(), atol=1e-3, rtol=0)
    assert ((counts - rates).square() / rates).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", ["identity", "mask", "downsample"])
@pytest.mark.parametrize(
    "noise",
    [{"sigma": (5, 50)}, {"impulse": (0.1, 0.4), "sigma": 30}, {"photons": (5, 90), "sigma": 9}],
)
def test_a_relative_term_follows_each_samples_real_noise(kind, noise):
    keys = {"measurement": kind, "relative": True, "clean": torch.rand(4, 1, 200, 200), **noise}
    batch, ball = degraded(radius=1.0, **keys)
    error = (ball.observed(batch["observed"]) - ball(batch["clean"])).flatten(1)
    torch.testing.assert_close(ball.data_radius, error.norm(dim=1), rtol=0.05, atol=0)
    level = (
        error.norm(dim=1)
        / (batch["mask"].flatten(1) if kind == "mask" else error + 9).bool().sum(1).sqrt()
    )
    for loss, power in ("l2", 2), ("l1", 1):
        weight = degraded(weight=3.0, loss=loss, **keys)[1].weight
        torch.testing.assert_close(weight, 3 / level**power, rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"loss": "l1", "weight": 1}, "loss does not go with measurement null: it needs identity"),
        ({"measurement": "jpeg", "radius": 1}, "radius does not go with measurement jpeg"),
        ({"measurement": "mask", "border": "valid"}, "border does not go with measurement mask"),
        ({"measurement": "blur", "scale": 3}, "scale does not go with measurement blur"),
        ({"measurement": "downsample", "blur_width": 2}, "width does not go with measurement down"),
        ({"measurement": "identity", "file": "a.npy"}, "file does not go with"),
        ({"measurement": "blurr"}, "Did you mean 'blur'"),
        ({"measurement": "physics"}, "needs degradation.physics"),
        ({"measurement": "physics", "physics": {"class_path": "a.B"}}, "cannot import 'a.B'"),
        ({"measurement": "physics", "physics": {"class": "a.B"}}, "takes a class_path"),
        ({"measurement": "blur", "loss": "l1"}, "needs a weight"),
        ({"measurement": "blur", "weight": 1, "radius": 1}, "cannot go with a weight"),
        ({"measurement": "blur", "loss": "poisson", "sigma": 1}, "does not go with sigma"),
        ({"measurement": "blur", "relative": True, "sigma": 1}, "needs a weight or a radius"),
        ({"measurement": "blur", "relative": True, "weight": 1}, "needs noise"),
        ({"measurement": "fourier", "impulse": 0.1}, "impulse needs real data"),
        ({"measurement": "fourier", "photons": 9}, "are complex"),
        ({"measurement": "matrix", "photons": 9}, "negative in places"),
        ({"impulse": 30}, "impulse must be in"),
        ({"photons": 0}, "photons must be"),
    ],
)
def test_a_combination_with_no_meaning_is_named(keys, cause):
    with pytest.raises(ValueError, match=cause):
        degraded(**keys)


def test_a_weight_with_no_measurement_still_runs_but_warns():
    with pytest.warns(UserWarning, match="weight does nothing with measurement null"):
        assert degraded(weight=2.0)[1] is None
