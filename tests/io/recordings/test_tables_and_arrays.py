"""Tables and arrays as recordings. Each table is read whole, and in parts as a long one is."""

import numpy as np
import pandas as pd
import pytest
import torch

from deepadmm.io.recordings import table_parts
from deepadmm.io.recordings.formats import holds_recordings
from deepadmm.io.recordings.sources import ReadOptions, Recordings

VALUES = np.random.default_rng(0).normal(size=(300, 2)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["MLII (mV)", "V5"])
SECONDS = np.arange(300) / 360
ACROSS_MIDNIGHT = pd.Timestamp("2020-01-01 23:59:59.7") + pd.to_timedelta(SECONDS, "s")


def opened(source, **options):
    (recording,) = Recordings(source, ReadOptions(**options))
    return recording


def timed(name, times):
    return pd.concat([pd.Series(times, name=name), FRAME], axis=1)


@pytest.fixture(params=["whole", "in parts"])
def read(request, tmp_path, monkeypatch):
    if request.param == "in parts":
        for name, value in {"_SMALL_BYTES": 0, "_HEAD_LINES": 20, "_CELLS_PER_PART": 200}.items():
            monkeypatch.setattr(table_parts, name, value)

    def from_text(text, **options):
        (tmp_path / "r.csv").write_text(text, encoding="utf-8")
        return opened(tmp_path / "r.csv", **options)

    return from_text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "times", "start", "dialect"),
    [
        ("time", SECONDS, 0, {}),
        ("'Elapsed time'", (SECONDS + 12).round(3), 12, {}),
        ("Time (ms)", 1000 * SECONDS, 0, {"sep": ";", "decimal": ","}),
        ("t_us", (1e6 * SECONDS).round(), 0, {"sep": "\t", "index": True}),
        ("timestamp", ACROSS_MIDNIGHT, 0, {}),
        ("time", [f"0:{second:06.3f}" for second in SECONDS], 0, {"lineterminator": "\r\n"}),
        ("time", ACROSS_MIDNIGHT.strftime("%H:%M:%S.%f"), 0, {}),
    ],
)
def test_a_column_of_times_gives_the_rate(read, name, times, start, dialect):
    recording = read("# a comment\n" + timed(name, times).to_csv(**{"index": False} | dialect))
    assert (recording.rate, recording.length, recording.start_seconds) == (360, 300, start)
    assert (recording.channels, recording.units) == (("MLII", "V5"), ("mV", ""))
    np.testing.assert_allclose(recording.read(7, 300), VALUES[7:].T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [600, 700, 800])
def test_times_in_whole_milliseconds_are_not_gaps(read, rate):
    recording = read(timed("time", (np.arange(300) / rate).round(3)).to_csv(index=False))
    assert (recording.rate, recording.length) == (rate, 300)


def test_the_times_come_before_a_rate_that_nearly_agrees_and_a_column_named_t(read):
    table = timed("time", SECONDS)
    table.insert(0, "T", VALUES[::-1, 0])
    recording = read(table.to_csv(index=False), rate=363)
    assert (recording.rate, recording.channels) == (360, ("T", "MLII", "V5"))


def test_times_under_an_unknown_name_get_a_warning(read):
    with pytest.warns(UserWarning, match="'Zeit' only rises"):
        read(timed("Zeit", SECONDS).to_csv(index=False), rate=360)


def test_a_folder_with_tables_beside_audio_names_what_it_skips(tmp_path):
    for name in ("a.csv", "b.wav"):
        (tmp_path / name).touch()
    assert not holds_recordings(tmp_path)
    with pytest.warns(UserWarning, match="a.csv.* will not be read"):
        assert Recordings(tmp_path, ReadOptions()).items == [tmp_path / "b.wav"]


def test_missing_cells_and_missing_rows_are_gaps(read):
    table, expected = timed("time", SECONDS.round(4)).astype(object), VALUES.copy()
    table.iloc[200, 1], table.iloc[201, 2] = "", "n/a"
    expected[200, 0] = expected[201, 1] = expected[100:140] = np.nan
    with pytest.warns(UserWarning, match="jumps in its times are read as 40 missing samples"):
        recording = read(table.drop(range(100, 140)).to_csv(index=False))
    assert recording.rate == 360
    np.testing.assert_allclose(recording.read(0, 300), expected.T)


def test_without_times_an_empty_row_is_a_missing_sample(read):
    values = np.where(np.arange(300) == 150, np.nan, VALUES[:, 0])
    with pytest.warns(UserWarning, match="empty rows are read as 1 missing"):
        recording = read(pd.Series(values).to_csv(index=False, header=False), rate=50)
    np.testing.assert_allclose(recording.read(0, 300)[0], values)


def test_counters_and_text_are_not_channels(read):
    table = timed("sample #", range(300)).assign(note="rest", TH=1.5)
    with pytest.warns(UserWarning, match="column 'note' holds text"):
        assert read(table.to_csv(index=False), rate=50).channels == ("MLII", "V5", "TH")


@pytest.mark.parametrize(
    ("row", "column", "cell", "message"),
    [
        (250, 2, "oops", "row 252, column 'V5': 'oops' is not a number"),
        (250, 0, "", "row 252 has no time"),
        (250, 0, SECONDS[249], "row 252 is 0 s after the row before"),
        (299, 0, 1e9, "time jumps by 1e.09 s at row 301"),
    ],
)
def test_a_bad_cell_is_named(read, row, column, cell, message):
    table = timed("time", SECONDS).astype(object)
    table.iloc[row, column] = cell
    with pytest.raises(ValueError, match=f"r.csv: .*{message}"):
        read(table.to_csv(index=False))


def test_a_stray_delimiter_is_named(read):
    with pytest.raises(ValueError, match="row 302 has"):
        read(timed("time", SECONDS).to_csv(index=False) + "0.8333,1,5,2\n")


def test_the_rate_must_be_known_and_must_agree(read):
    with pytest.raises(ValueError, match="no column named time, so give its sampling rate"):
        read(FRAME.to_csv(index=False))
    with pytest.raises(ValueError, match="rate of 360 Hz, but --rate is 250"):
        read(timed("time", SECONDS).to_csv(index=False), rate=250)


@pytest.mark.parametrize(
    "table", [timed("time", SECONDS), FRAME.set_index(pd.to_timedelta(SECONDS, "s"))]
)
def test_a_data_frame_is_a_table(table):
    recording = opened(table)
    assert (recording.rate, recording.channels) == (360, ("MLII", "V5"))


def test_an_array_is_read_as_its_axes_say(tmp_path):
    np.save(tmp_path / "r.npy", VALUES)
    np.savez(tmp_path / "r.npz", other=[1], ecg=VALUES.T)
    np.savetxt(tmp_path / "r.csv", VALUES.T, delimiter=",")
    for source, options in [
        (tmp_path / "r.npy", {"axes": "tc"}),
        (tmp_path / "r.npz", {"axes": "CT", "key": "ecg"}),
        (tmp_path / "r.csv", {"axes": "CT"}),
        (torch.tensor(VALUES, requires_grad=True), {"axes": "TC"}),
    ]:
        np.testing.assert_allclose(opened(source, rate=9, **options).read(0, 300), VALUES.T)
    masked = opened(np.ma.masked_greater([1, 9, 2], 5), rate=9)
    np.testing.assert_array_equal(masked.read(0, 3), [[1, np.nan, 2]])
    with pytest.raises(ValueError, match="give its sampling rate with --rate"):
        opened(tmp_path / "r.npy", axes="TC")
