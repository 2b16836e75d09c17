"""Learning from recordings with planted waveforms, and what is done with the atoms afterwards."""

import numpy as np
import pytest

import deepadmm as da
from deepadmm.recordings.excerpts import draw_excerpts
from deepadmm.recordings.finishing import finish
from deepadmm.recordings.waveforms import unit_norm
from tests.planted import RATE, TAPS, WAVEFORMS, as_recording, planted

LAYOUT = {"rate": RATE, "axes": "CT"}
SHARP, RINGING = unit_norm(WAVEFORMS)


def finished(*atoms, **options):
    signal = planted(**options).signal
    excerpts = draw_excerpts([as_recording(signal)], TAPS, np.random.default_rng(0))
    return finish(np.stack(atoms), 0.3, excerpts)


def correlation(first, second):
    """The largest over all shifts, for unit atoms."""
    return sum(np.correlate(a, b, "full") for a, b in zip(first, second, strict=True)).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:similar atoms")
@pytest.mark.parametrize(
    ("options", "scale"),
    [({}, 1), ({"noise": 0.12}, 1e-6), ({"spacing": 62, "count": 90}, 1e4), ({"spacing": 3000}, 1)],
)
def test_the_defaults_find_every_planted_event(options, scale):
    case = planted(drift=3, **options)
    model = da.learn_waveforms(scale * case.signal, 3, TAPS, high_pass=True, **LAYOUT)
    events = da.find_events(scale * case.signal, model, **LAYOUT)
    np.testing.assert_allclose(events["sample"], case.samples, atol=1)
    assert not set(events["atom"][case.kinds == 0]) & set(events["atom"][case.kinds == 1])
    assert np.median(events["amplitude"] / scale / case.heights) == pytest.approx(1, abs=0.12)
    energy = model.atoms.detach().square().sum(1).numpy()
    np.testing.assert_allclose(energy @ np.arange(TAPS), (TAPS - 1) / 2, atol=1)


def test_shifted_copies_are_merged_and_the_atoms_are_centred_and_sorted():
    result = finished(np.roll(RINGING, 7, 1), np.roll(SHARP, -8, 1), np.roll(SHARP, 5, 1))
    assert result.changes == ["1 of the 3 atoms merged with a near copy"]
    assert not result.doubts
    np.testing.assert_allclose(result.atoms, [SHARP, np.roll(RINGING, 1, 1)], atol=0.3)
    assert correlation(result.atoms[0], SHARP) > 0.999


def test_similar_atoms_are_reported():
    other = SHARP * [[1], [0.35]]
    signal = np.hstack([planted().signal, planted(seed=1).signal * [[1], [0.35]]])
    excerpts = draw_excerpts([as_recording(signal)], TAPS, np.random.default_rng(0))
    result = finish(np.stack([SHARP, other, RINGING]), 0.3, excerpts)
    assert len(result.atoms) == 3
    assert result.doubts == ["similar atoms, which may share one kind of event: 0 and 1 (0.97)"]


def test_atoms_of_noise_and_of_two_events_are_dropped():
    pair = np.roll(SHARP, -13, 1) + np.roll(RINGING, 11, 1)
    result = finished(SHARP, pair, np.random.default_rng(1).normal(size=(2, TAPS)), RINGING)
    assert result.changes == [
        "1 of the 4 atoms dropped as the sum of two events",
        "1 of the 4 atoms dropped for having no events above the noise",
    ]
    assert (result.min_amplitudes > 0.2).all()
    assert (result.min_amplitudes < 0.7).all()


def test_the_excerpts_are_few_and_hold_the_rare_events():
    case = planted(21, spacing=20_000)
    case = case._replace(signal=case.signal[:, :-10_000])
    excerpts = draw_excerpts([as_recording(case.signal)], TAPS, np.random.default_rng(0))
    assert excerpts.values.size < case.signal.size / 4
    assert (np.abs(excerpts.values).max((1, 2)) > 0.5).sum() == 20
    assert 0.5 < excerpts.span / case.signal.shape[1] <= 1


@pytest.mark.slow
def test_a_large_artefact_does_not_take_an_atom():
    case = planted(120)
    case.signal[0, case.samples[50] + 30 : case.samples[50] + 36] += 60
    atoms = da.learn_waveforms(case.signal, 2, TAPS, **LAYOUT).atoms.detach().numpy()
    assert min(correlation(atoms[0], SHARP), correlation(atoms[1], RINGING)) > 0.98


@pytest.mark.filterwarnings("ignore:The signals' mean")
def test_a_large_baseline_gets_the_name_of_the_flag():
    with pytest.warns(UserWarning, match="remove it with --high-pass"):
        da.learn_waveforms(planted(5).signal + 50, 1, TAPS, max_time=0.1, **LAYOUT)


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "atoms", "kernel"), [(1, 2, 24), (2, 4, 256)])
def test_pure_noise_gets_a_warning_and_no_events(channels, atoms, kernel):
    noise, layout = np.random.default_rng(0).normal(size=(20_000, channels)), {"axes": "TC"}
    with pytest.warns(UserWarning, match="no waveform stands out from the noise"):
        model = da.learn_waveforms(noise, atoms, kernel, rate=RATE, **layout)
    assert len(da.find_events(noise, model, rate=RATE, **layout)) < 3


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (np.full(500, 3.0), {"high_pass": True}, "constant or all missing"),
        (np.full(500, np.nan), {}, "constant or all missing"),
        (np.arange(20.0), {}, "has 20 samples, fewer than the kernel's 48"),
        (np.arange(500.0), {"cutoff": 200}, "at most a quarter of 500 Hz"),
        (np.ones((500, 2)), {}, "axes are not guessed"),
        (np.ones((500, 2)), {"axes": "CT"}, r"Did you mean --axes TC\?"),
        (np.ones((500, 2)), {"axes": "HW"}, "must be TC, CT or T"),
        (np.ones(500, complex), {}, "must hold real numbers"),
        ([1.0, 2.0], {}, "must be a path, an array or a table, got a float"),
        ([], {}, "list of recordings is empty"),
    ],
)
def test_bad_input_is_explained(signal, options, message):
    with pytest.raises(ValueError, match=message):
        da.learn_waveforms(signal, 2, TAPS, rate=RATE, **options)
