"""``learn`` and ``encode`` on files of recordings with planted events."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
import wfdb
from scipy import sparse

import deepadmm as da
from tests.planted import RATE, WAVEFORMS, planted, true_model

LEARN = "--atoms 2 --kernel 48 --high-pass -o MODEL"
CASE = planted(40, drift=2)


@pytest.fixture(autouse=True)
def _files(deepadmm):
    values = CASE.signal.T
    about = {"channel_names": ["I", "II"], "units": ["mV", "mV"]}
    wfdb.write_signals("r", values, fs=RATE, kind="physical", formats="16", **about)
    soundfile.write("r.wav", values / 8, RATE)
    table = {"time": 10 + np.arange(len(values)) / RATE, "I": values[:, 0], "II": values[:, 1]}
    pd.DataFrame(table).to_csv("r.csv", index=False)
    np.save("r.npy", values)
    da.save(true_model(cutoff=5), "true")


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["r.hea", "r.wav", "r.csv", "r.npy --rate 500 --axes TC"])
def test_two_commands_go_from_the_file_to_its_events(deepadmm, source):
    status, printed, errors = deepadmm(f"learn {source} {LEARN}")
    assert (status, errors) == (0, [])
    assert "2 atoms of 48 samples at 500 Hz" in printed
    status, printed, errors = deepadmm(f"encode {source} --model MODEL --events -o beats.csv")
    assert (status, errors) == (0, [])
    assert "beats.csv: 40 events" in printed
    events = pd.read_csv("beats.csv")
    assert list(events) == ["sample", "seconds", "atom", "amplitude"]
    np.testing.assert_array_equal(events[["sample", "atom"]].T, [CASE.samples, CASE.kinds])
    np.testing.assert_allclose(events["seconds"], CASE.samples / RATE + 10 * (source == "r.csv"))
    assert Path("MODEL.png").stat().st_size
    assert Path("beats.events.png").stat().st_size


@pytest.mark.slow
@pytest.mark.usefixtures("no_drawing")
def test_a_folder_or_several_files_give_a_column_of_names(deepadmm):
    Path("night").mkdir()
    for number in 2, 10:
        soundfile.write(f"night/{number}.wav", planted(15, seed=number).signal.T / 2, RATE)
    line = "learn night --atoms 2 --kernel 48 --channels 1 -o night/MODEL"
    assert deepadmm(line)[::2] == (0, [])
    for source in "night", "night/2.wav night/10.wav":
        line = f"encode {source} --model night/MODEL --channels 1 --events -o night/e.csv --force"
        assert deepadmm(line)[::2] == (0, [])
        events = pd.read_csv("night/e.csv")
        assert [Path(name).name for name in events["file"]] == ["2.wav"] * 15 + ["10.wav"] * 15


@pytest.mark.slow
@pytest.mark.usefixtures("no_drawing")
def test_a_run_resumes_and_a_model_can_start_another(deepadmm):
    assert deepadmm(f"learn r.dat {LEARN} --max-iterations 2")[0] == 0
    assert da.load("MODEL").channels == ("I", "II")
    _, _, (error,) = deepadmm(f"learn r.dat {LEARN} --resume --cutoff 3")
    assert "--resume cannot change --cutoff" in error
    status, printed, _ = deepadmm(f"learn r.hea {LEARN} --resume")
    assert (status, "converged" in printed) == (0, True)
    assert deepadmm(f"learn r.hea {LEARN}2 --init MODEL --cutoff 3")[0] == 0
    assert da.load("MODEL2").cutoff == 3


def test_without_events_the_codes_are_written_as_time_by_atoms(deepadmm):
    assert deepadmm("encode r.hea --model true --tol 1e-5 -o z.npy")[0] == 0
    assert deepadmm("encode r.hea --model true --tol 1e-5 --sparse -o z.npz")[0] == 0
    model = da.load("true")
    signal = model.remove_baseline(torch.tensor(CASE.signal[None]).float())
    expected = model.network.solve(signal, tol=1e-5).codes[0][0].T
    np.testing.assert_allclose(np.load("z.npy"), expected, atol=0.01)
    np.testing.assert_array_equal(sparse.load_npz("z.npz").toarray(), np.load("z.npy"))


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize("flags", ["--model plain", "--dictionary D.npy --threshold 0.5"])
def test_plain_filters_find_events_too(deepadmm, flags):
    da.save(true_model().network, "plain"), np.save("D.npy", WAVEFORMS)
    np.save("level.npy", planted(40).signal)
    assert deepadmm(f"encode level.npy --rate 500 --axes CT {flags} --events -o e.csv")[0] == 0
    np.testing.assert_array_equal(pd.read_csv("e.csv")["sample"], CASE.samples)


@pytest.mark.usefixtures("no_drawing")
def test_a_folder_of_arrays_keeps_its_meaning_beside_audio_files(deepadmm):
    Path("both").mkdir(), Path("r.wav").rename("both/r.wav"), np.save("both/r", CASE.signal[:, :99])
    assert deepadmm("learn both --atoms 2 --kernel 8 --max-iterations 1 -o MODEL")[0] == 0
    assert type(da.load("MODEL")) is da.ADMMNet


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("learn r.wav --atoms 2 -o M", "--kernel with the length of a waveform"),
        (f"learn r.wav --stride 2 {LEARN}", "--stride does not apply to a recording"),
        (
            "learn r.npy --atoms 2 --kernel 48 -o M",
            "For one long recording, give --rate and --axes",
        ),
        (f"learn r.hea --channels V9 {LEARN}", "r.hea has no channel 'V9', only I, II"),
        ("learn r.hea --atoms 2 --kernel 48 -o r.dat --force", "r.dat is an input"),
        (f"learn none.wav {LEARN}", "none.wav: No such file"),
        ("encode r.csv --model true --events -o r.csv --force", "r.csv is one of the recordings"),
        ("encode r.wav --model true --events -o e.npy", "events are written as .csv"),
        ("encode r.wav --model true --events -o e.csv --figure e.doc", "a figure is written as"),
        ("encode r.wav --model true --min-amplitude 1 -o z.npy", "--min-amplitude needs --events"),
        ("encode r.wav --model true --iterations 3 -o z.npy", "--iterations does not apply"),
        ("encode r.wav r.hea --model true -o z.npy", "did you mean --events?"),
        ("encode r.wav --model denoise-v1 --events -o e.csv", "one layer of 1-D filters"),
        ("encode r.wav --model true --channels 0 --events -o e.csv", "but 2 are needed"),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(deepadmm, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, (error,) = deepadmm(line)
    assert (status, message in error) == (1, True), error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_folder_of_tables_with_time_first_is_told_the_flag(deepadmm):
    Path("tables").mkdir()
    Path("r.csv").rename("tables/r.csv")
    status, _, (error,) = deepadmm("learn tables --atoms 2 --kernel 48 -o MODEL")
    assert status == 1
    assert "--axes TC" in error
