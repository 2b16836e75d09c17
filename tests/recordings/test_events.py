"""Events from known atoms, against the planted ones."""

import numpy as np
import pytest
from scipy.signal import resample_poly

import deepadmm as da
from deepadmm.recordings import coding
from deepadmm.recordings.coding import Nonzeros
from deepadmm.recordings.detection import Detector
from deepadmm.recordings.events import merge_nonzeros
from deepadmm.recordings.matching import Format
from deepadmm.recordings.waveforms import unit_norm
from tests.planted import RATE, WAVEFORMS, as_recording, planted, true_model

ATOMS, LAYOUT = unit_norm(WAVEFORMS), {"rate": RATE, "axes": "CT"}


def merged(*nonzeros, atoms=ATOMS):
    code = Nonzeros(*map(np.array, zip(*nonzeros, strict=True)))
    return merge_nonzeros(code, atoms, np.full(len(atoms), 0.1))


def test_neighbours_merge_across_atoms_and_distant_nonzeros_do_not():
    events = merged((99, 0, 0.5), (100, 0, 0.4), (101, 0, 0.5), (102, 1, 0.1), (130, 1, 1.0))
    assert (events.samples.tolist(), events.atoms.tolist()) == ([100, 130], [0, 1])
    waveform = np.roll(ATOMS[0], -1, 1) / 2 + 0.4 * ATOMS[0] + np.roll(ATOMS[0], 1, 1) / 2
    waveform += 0.1 * np.roll(ATOMS[1], 2, 1)
    np.testing.assert_allclose(events.amplitudes, [(waveform * ATOMS[0]).sum() + 0.1, 1.1], 1e-5)


@pytest.mark.parametrize(("size", "count"), [(0.05, 1), (4.0, 2)])
def test_only_a_small_nonzero_in_the_tail_of_an_event_is_a_correction(size, count):
    assert len(merged((100, 1, 5.0), (112, 0, size)).samples) == count


def test_the_sample_is_at_the_largest_deflection_of_an_atom_that_is_off_centre():
    assert merged((100, 0, 1.0), atoms=np.roll(ATOMS, -9, 2)).samples.tolist() == [91]


def test_the_table_gives_the_planted_times_kinds_and_heights():
    case = planted()
    events = da.find_events(case.signal, true_model(), **LAYOUT)
    assert list(events) == ["sample", "seconds", "atom", "amplitude"]
    np.testing.assert_array_equal(events[["sample", "atom"]].T, [case.samples, case.kinds])
    np.testing.assert_allclose(events["seconds"], case.samples / RATE)
    np.testing.assert_allclose(events["amplitude"], case.heights, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_no_event_is_lost_or_doubled_at_a_seam(offset, monkeypatch):
    case, model = planted(30, drift=3), true_model(cutoff=5)
    # The event that is nearest the first seam lies between two samples, so it has two nonzeros.
    signal, cut = (case.signal[:, 1:] + case.signal[:, :-1]) / 2, case.samples[0] - 96 + offset
    recording = Format.of(model).applied(as_recording(signal[:, cut:]), None)
    whole = Detector(model).events(recording)
    monkeypatch.setattr(coding, "_BLOCK", 0)
    monkeypatch.setattr(coding, "_MIN_BLOCK", 8)
    assert [start for start, _ in Detector(model).blocks(recording)][:3] == [0, 96, 192]
    events = Detector(model).events(recording)
    np.testing.assert_allclose(events.samples + cut, case.samples - 0.5, atol=0.5)
    np.testing.assert_allclose(events.amplitudes, whole.amplitudes, atol=0.02)


def test_gaps_and_ends_add_no_event_and_one_channel_is_enough():
    case = planted(20, drift=5)
    start, stop = case.samples[0] - 3, case.samples[-1] + 3
    case.signal[:, case.samples[5] - 25 : case.samples[8] + 25] = np.nan
    case.signal[1, case.samples[12] - 25 : case.samples[14] + 25] = np.nan
    events = da.find_events(case.signal[:, start:stop], true_model(cutoff=5), **LAYOUT)
    np.testing.assert_array_equal(events["sample"] + start, np.delete(case.samples, range(5, 9)))


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_flat_recording_has_no_events(value, tmp_path):
    flat, figure = np.full((2, 300), value), tmp_path / "flat.svg"
    assert da.find_events(flat, true_model(cutoff=5), figure=figure, **LAYOUT).empty
    assert figure.exists()


def test_another_rate_is_resampled_and_reported_in_its_own_samples():
    case = planted(20)
    faster = resample_poly(case.signal, 5, 2, axis=1) + 40
    with pytest.warns(UserWarning, match="resampled from 1250 Hz to 500 Hz"):
        events = da.find_events(faster, true_model(cutoff=5), rate=1250, axes="CT")
    np.testing.assert_allclose(events["sample"], 2.5 * case.samples, atol=0.5)
    np.testing.assert_allclose(events["seconds"], events["sample"] / 1250)


def test_scattered_gaps_do_not_grow_when_a_recording_is_resampled():
    case = planted(20)
    faster = resample_poly(case.signal, 5, 2, axis=1)
    faster[:, ::30] = np.nan
    with pytest.warns(UserWarning, match="resampled"):
        events = da.find_events(faster, true_model(), rate=1250, axes="CT")
    np.testing.assert_allclose(events["sample"], 2.5 * case.samples, atol=3)


def test_a_recording_that_is_mostly_missing_gets_a_warning():
    with pytest.warns(UserWarning, match="100% of its samples are missing"):
        assert not len(da.find_events(np.full((2, 500), np.nan), true_model(), **LAYOUT))


def test_min_amplitude_selects_events_and_can_reach_below_the_threshold():
    case, model = planted(20, noise=0.005), true_model()
    tall = da.find_events(case.signal, model, min_amplitude=1.05, **LAYOUT)
    assert 0 < len(tall) < 20
    assert tall["amplitude"].min() >= 1.05
    assert da.find_events(case.signal / 30, model, **LAYOUT).empty
    faint = da.find_events(case.signal / 30, model, min_amplitude=0.01, **LAYOUT)
    np.testing.assert_allclose(faint["amplitude"], case.heights / 30, rtol=0.1)


def test_channels_are_matched_by_name_and_units_are_converted():
    signal, wanted = planted(3).signal, Format(RATE, ("a", "b"), ("mV", "mV"), None)
    stored = np.stack([1000 * signal[1], signal[0] * 0, signal[0]])
    recording = as_recording(stored, channels=("b", "x", "a"), units=("µV", "mmHg", "mV"))
    np.testing.assert_allclose(wanted.applied(recording, None).read(0, 200), signal[:, :200])
    with pytest.warns(UserWarning, match="mmHg are used as if they were in mV"):
        wanted.applied(recording, ["a", 1])
    with pytest.raises(ValueError, match="no channel 'c', only b, x, a"):
        wanted.applied(recording, ["a", "c"])
    with pytest.warns(UserWarning, match="channels a, c are used as a, b"):
        wanted.applied(as_recording(signal, channels=("a", "c")), None)
    with pytest.raises(ValueError, match=r"2 are needed \(a, b\). Choose them with --channels"):
        wanted.applied(as_recording(stored), None)
