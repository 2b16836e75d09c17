"""Audio files and WFDB records, written without the libraries that read them."""

import sys
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile
import wfdb

from deepadmm.io.recordings.sources import ReadOptions, Recordings

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (400, 2)).astype("<i2")
SIGNALS = "{0} 16 200(10)/mV 12 0 0 0 0 MLII\n{0} 16 50(0)/mmHg 12 0 0 0 0 blood pressure\n"
PHYSICAL = ((COUNTS - [10, 0]) / [200, 50]).T


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(path, **options):
    (recording,) = Recordings(path, ReadOptions(**options))
    return recording


def write_wav(name):
    with wave.open(name, "wb") as file:
        file.setparams((2, 2, 8000, 0, "NONE", ""))
        file.writeframes(COUNTS.tobytes())


def write_record(name, counts=COUNTS, length=400):
    Path(f"{name}.hea").write_text(f"{name} 2 360 {length}\n" + SIGNALS.format(f"{name}.dat"))
    Path(f"{name}.dat").write_bytes(counts.tobytes())


@pytest.mark.parametrize("name", ["a.wav", "A.WAV", "a.flac"])
def test_audio_keeps_its_rate_and_is_scaled_to_full_scale(name):
    soundfile.write(name, COUNTS, 8000) if name.endswith("flac") else write_wav(name)
    recording = opened(name)
    assert (recording.rate, recording.length) == (8000, 400)
    np.testing.assert_array_equal(recording.read(100, 300), COUNTS[100:300].T / 2**15)
    with pytest.raises(ValueError, match="rate of 8000 Hz, but --rate is 100"):
        opened(name, rate=100)


@pytest.mark.parametrize(
    ("kept", "message"),
    [(0, "is empty"), (20, "truncated or damaged"), (900, "856 of 1,600 bytes")],
)
def test_a_cut_wav_file_is_refused(kept, message):
    write_wav("a.wav")
    Path("a.wav").write_bytes(Path("a.wav").read_bytes()[:kept])
    with pytest.raises(ValueError, match=f"a.wav: .*{message}"):
        opened("a.wav")


def test_a_wav_file_from_a_pipe_has_no_size_and_is_read():
    write_wav("a.wav")
    content = bytearray(Path("a.wav").read_bytes())
    content[4:8] = content[40:44] = b"\xff" * 4
    Path("a.wav").write_bytes(content)
    assert opened("a.wav").length == 400


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "length"), [("r.hea", 400), ("r.dat", 400), ("r.hea", "")])
def test_a_record_is_physical_with_nan_for_invalid_samples(name, length):
    counts, expected = COUNTS.copy(), PHYSICAL.copy()
    counts[50:60, 1], expected[1, 50:60] = -(2**15), np.nan
    write_record("r", counts, length)
    recording = opened(name)
    assert (recording.rate, recording.length) == (360, 400)
    assert (recording.channels, recording.units) == (("MLII", "blood pressure"), ("mV", "mmHg"))
    np.testing.assert_allclose(recording.read(33, 400), expected[:, 33:])


def test_a_folder_gives_a_record_of_segments_once_with_its_gap():
    write_record("one"), write_record("two")
    Path("layout.hea").write_text("layout 2 360 0\n" + SIGNALS.format("~"))
    Path("all.hea").write_text("all/4 2 360 950\nlayout 0\none 400\n~ 100\ntwo 400\n~ 50\n")
    Path("notes.csv").write_text("not,a\nrecording,1\n")
    recording = opened(".")
    assert (recording.name, recording.units) == ("all.hea", ("mV", "mmHg"))
    gap = np.full((2, 100), np.nan)
    expected = np.hstack([PHYSICAL, gap, PHYSICAL, gap[:, :50]])
    np.testing.assert_allclose(recording.read(0, 950), expected)
    assert np.isnan(recording.read(420, 480)).all()


@pytest.mark.parametrize(
    ("damage", "name", "message"),
    [
        (lambda: Path("r.dat").write_bytes(COUNTS[:99].tobytes()), "r.hea", "truncated or damaged"),
        (lambda: Path("r.dat").unlink(), "r.hea", "names the file r.dat, which is not in the same"),
        (lambda: Path("r.hea").unlink(), "r.dat", "needs its WFDB header, r.hea"),
        (lambda: Path("r.hea").write_text("what is this?"), "r.hea", "header is truncated or dam"),
        (lambda: Path("r.hea").write_text("r 0 360 400\n"), "r.hea", "has no signals"),
    ],
)
def test_a_damaged_record_is_explained(damage, name, message):
    write_record("r"), damage()
    with pytest.raises(ValueError, match=message):
        opened(name)


def test_wfdb_is_given_only_absolute_local_paths(monkeypatch):
    given = []
    monkeypatch.setattr(wfdb, "read_header", lambda path: given.append(path) or 1 / 0)
    with pytest.raises(FileNotFoundError):
        opened("memory://records/r.hea")
    Path("a::b").mkdir(), Path("a::b/r.hea").touch(), write_record("r")
    for name, message in ("a::b/r.hea", "contains '::'"), ("r.hea", "damaged"):
        with pytest.raises(ValueError, match=message):
            opened(name)
    assert given == [str(Path.cwd() / "r.hea")]


@pytest.mark.parametrize(("package", "name"), [("soundfile", "a.wav"), ("wfdb", "r.hea")])
def test_a_missing_package_names_the_extra(package, name, monkeypatch):
    write_wav("a.wav"), write_record("r")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=r"pip install 'deepadmm\[recordings\]'"):
        opened(name)
