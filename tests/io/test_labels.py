"""Labels come back exactly as they were written."""

import json

import numpy as np
import pandas as pd
import pytest

from deepadmm.io.labels import as_labels

ONE_LINE = [
    " the",
    "",
    " ",
    "NA",
    "007",
    "a,b;c",
    '"',
    "\t",
    "=1+1",
    "# x",
    "\x0c\x01",
    "é\u2028猫",
]
TOKENS = [*ONE_LINE, "\n", "a\r\nb", "\r", "</script>"]


def read(path, key=None):
    labels = as_labels(path, key)
    return [labels[row] for row in range(len(labels))]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("end", "last"), [("\n", "\n"), ("\r\n", "\r\n"), ("\n", ""), ("\r", "")])
def test_a_text_file_has_a_label_on_each_line(tmp_path, encoding, end, last):
    (tmp_path / "labels.txt").write_bytes((end.join(ONE_LINE) + last).encode(encoding))
    assert read(tmp_path / "labels.txt") == ONE_LINE


@pytest.mark.parametrize(("name", "delimiter"), [("a.csv", ","), ("a.csv", ";"), ("a.tsv", "\t")])
@pytest.mark.parametrize("index", [False, True])
def test_a_column_keeps_every_token(tmp_path, name, delimiter, index):
    frame = pd.DataFrame({"token": TOKENS, "other": 1})
    frame.to_csv(tmp_path / name, sep=delimiter, index=index, lineterminator="\r\n")
    assert read(tmp_path / name, "token") == TOKENS


def test_a_single_column_needs_no_key(tmp_path):
    (tmp_path / "a.csv").write_text('token\n a\n\n","\n')
    assert read(tmp_path / "a.csv") == [" a", "", ","]


@pytest.mark.parametrize(
    ("name", "text", "key"),
    [
        ("a.json", json.dumps(TOKENS), None),
        ("a.json", json.dumps([TOKENS[:3], [], TOKENS[3:]], ensure_ascii=False), None),
        ("a.json", json.dumps({"ids": [1], "tokens": TOKENS}), "tokens"),
        ("a.json", json.dumps([{"text": token} for token in TOKENS]), None),
        ("a.jsonl", "".join(json.dumps({"n": 1, "t": [t]}) + "\n" for t in TOKENS), "t"),
    ],
)
def test_json_keeps_every_token(tmp_path, name, text, key):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read(tmp_path / name, key) == TOKENS


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (np.array(TOKENS), TOKENS),
        (np.asfortranarray(np.reshape(TOKENS, (4, 4))), TOKENS),
        (np.array([b"a", "é".encode(), b"\xc3"]), ["a", "é", "\\xc3"]),
        (np.arange(2), ["0", "1"]),
    ],
)
def test_an_array_keeps_every_token(tmp_path, array, expected):
    np.save(tmp_path / "a.npy", array)
    assert read(tmp_path / "a.npy") == read(array) == expected


def test_sequences_have_their_own_bounds():
    first, end = as_labels([["a", "b"], [], ["c"], ["d", "e"]]).sequence_of(np.arange(5))
    assert (first.tolist(), end.tolist()) == ([0, 0, 2, 3, 3], [2, 2, 3, 5, 5])


@pytest.mark.parametrize(
    ("name", "text", "key", "message"),
    [
        ("a.csv", "a,b\n1,2\n", None, "name the column.*'a', 'b'"),
        ("a.csv", "token,b\n1,2\n", "tokn", "did you mean 'token'"),
        ("a.csv", "a,a\n1,2\n", "a", "several columns"),
        ("a.csv", "a,b\n1,2\n,,2\n", "a", "line 3 has 3 cells"),
        ("a.csv", 'a\n"\nb\n', None, "not valid CSV"),
        ("a.csv", "", None, "must name the columns"),
        ("a.json", '["a",\n"b"', None, "line 2 is not valid JSON"),
        ("a.json", '{"a": 1}', None, "must be a JSON list"),
        ("a.json", '["a", ["b"]]', None, "label 1 is a list"),
        ("a.json", '["a"]', "token", "holds no keys"),
        ("a.jsonl", '{"a": 1}\n{"b": 1}\n', "a", "record 1 has no key"),
        ("a.txt", "a", "token", "only to a CSV or JSON file"),
        ("a.npy", "a", None, "damaged"),
        ("a.xlsx", "a", None, "save the labels as"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, name, text, key, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read(tmp_path / name, key)


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array(["a"], dtype=object))
    with pytest.raises(ValueError, match="dtype=str"):
        read(tmp_path / "a.npy")
