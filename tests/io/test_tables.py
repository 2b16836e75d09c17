import csv

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from deepadmm.io import limits
from deepadmm.io.tables.frames import read_table, select_columns, write_table

EXPECTED = pd.DataFrame({"Größe": [1.5, -2.0], "dose mg": [1234.25, 0.001]})
CLEAN = "Größe,dose mg\n1.5,1234.25\n-2,1e-3\n"
VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'Größe,dose mg\n"1,5","1234,25"\n-2,"0,001"\n',
    "thousands": 'Größe,dose mg\n1.5,"1,234.25"\n−2,.001\n',
    "German thousands": "Größe;dose mg\n1,5;1.234,25\n-2;1E-03\n",
    "spaces": '"Größe"  "dose mg"\n 1.5  1234.25\n-2    0.001\n',
    "padding": " Größe , dose mg ,\n 1.5,\t1234.25,\n-2 ,1e-3\xa0,\n",
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Trial 7; spring\n" + CLEAN,
    "padded title": "Trial 7,\n,\n" + CLEAN,
    "title with a comma": "Trial 7, spring\n\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "margin": ",Größe,dose mg\n,1.5,1234.25\n,-2,1e-3\n",
    "notes": "# made by hand\n" + CLEAN + "\nSource: the lab\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "données.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "données.csv", **options)

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_equal_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_exports(read, encoding):
    text = VARIANTS["decimal commas"].replace("\n", "\r\n")
    pd.testing.assert_frame_equal(read(text, encoding), EXPECTED)


@pytest.mark.parametrize(
    ("text", "options", "name", "ids"),
    [
        ("who,a,b\nAnn,1,2\nBo,3,4", {}, "who", ["Ann", "Bo"]),
        ("a,who,b\n1,Ann,2\n3,Bo,4", {}, "who", ["Ann", "Bo"]),
        (",a,b\n0,1,2\n1,3,4", {}, None, ["0", "1"]),
        ('"a" "b"\n"r1" 1 2\n"r2" 3 4', {}, None, ["r1", "r2"]),
        ("Patient ID,a,b\n007,1,2\n007,3,4", {}, "Patient ID", ["007", "007"]),
        ("a,b,year\n1,2,2020\n3,4,2021", {"id_column": "year"}, "year", ["2020", "2021"]),
    ],
)
def test_id_column(read, text, options, name, ids):
    frame = read(text, **options)
    assert (frame.index.name, list(frame.index)) == (name, ids)
    assert frame.to_dict("list") == {"a": [1, 3], "b": [2, 4]}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1\n5,6", ["0", "1"]),
        ("sample,400,410\ns1,0.5,0.25", ["400", "410"]),
        ("400,410,fat\n1,2,3", ["400", "410", "fat"]),
        ("lipid\n1\n2", ["lipid"]),
        ('"a; b","c\nd"\n1,2', ["a; b", "c d"]),
    ],
)
def test_unusual_headers(read, text, names):
    assert list(read(text).columns) == names


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Title\n\na,b\n1,2\n3,\n", "row 5, column 'b': the value is missing"),
        ("a,b\n1,2\nNA,4", "row 3, column 'a': the value is missing"),
        ("a,b\n1,2\n3", "row 3, column 'b': the value is missing"),
        ("a,b\n1,2\n3,4x", "row 3, column 'b': '4x' is not a number"),
        ("a,b\n1,2\n3,1_2", "'1_2' is not a number"),
        ("a,b\n1,2\n3,inf", "'inf' is not finite"),
        ("a,b\n5%,2\n7%,4", "row 2, column 'a': '5%' is not a number"),
        ("sex,b\nf,1\nf,2\nm,3", "row 2, column 'sex'.*code it as numbers"),
        ("a;b\n1,5;2\n2.5;4", "row 3, column 'a'.*decimal mark"),
        ("a\tb\n1,234\t2\n5\t4", "row 2.*decimals or thousands"),
        ("a;b\n1.234;2\n5;4", "row 2.*decimals or thousands"),
        ("a\n1,5\n2,5", "row 2 has 2 cells.*decimal comma"),
        ("a,b\n1,2\n3,4,5\n6,7", "row 3 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "row 2 opens a quotation mark"),
        ("1.5,2\n3,4", "add a header"),
        ("s1,1.5,2.5\ns2,3.5,4", "add a header"),
        ("a,b\nkg,m\n1,2", "rows 1 and 2 both hold only text"),
        ("a,a\n1,2", "2 columns are named 'a'"),
        ("who,a\nAnn,1\nBo,2\nTotal,3", "row 4.*summary"),
        ("a,b\n", "no rows"),
        ("\n", "empty"),
    ],
)
def test_refusal_names_the_file_and_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=rf"données\.csv: .*{cause}"):
        read(text)


def test_workbook(tmp_path, monkeypatch):
    path, book = tmp_path / "book.XLSX", Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Trial 7"], [], list(EXPECTED), [1.5, "1234,25"], [], [-2, 0.001]]:
        sheet.append([None, *row])
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)

    sheet["C6"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(ValueError, match="row 6, column 'dose mg'"):
        read_table(path)

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="several sheets"):
        read_table(path)

    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 5)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(path)

    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=r"book\.XLSX: .*truncated"):
        read_table(path)


def test_select_columns(read):
    frame = read("who,alpha0,alpha7,dose [mg]\nAnn,1,2,3")
    chosen = select_columns(frame, ["dose [mg]", "alpha7", "alpha*"])
    assert chosen == ["dose [mg]", "alpha7", "alpha0"]
    with pytest.raises(ValueError, match="did you mean 'alpha7'"):
        select_columns(frame, ["Alpah7"])
    with pytest.raises(ValueError, match="ID column"):
        select_columns(frame, ["who"])
    with pytest.raises(ValueError, match="did you mean 'who'"):
        read("who,a\nAnn,1", id_column="Who")


def test_written_text_stays_text(tmp_path):
    frame = pd.DataFrame({"=1+1": [-1.5, 2], "name": ["@cmd", "-2"]}, index=["+a", "b"])
    frame.index.name = "-row"
    before = frame.copy()
    write_table(tmp_path / "out.csv", frame, index=True)
    assert list(csv.reader((tmp_path / "out.csv").read_text().splitlines())) == [
        ["'-row", "'=1+1", "name"],
        ["'+a", "-1.5", "'@cmd"],
        ["b", "2.0", "-2"],
    ]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_round_trip_is_exact(tmp_path, suffix):
    values = np.random.default_rng(0).normal(size=(2, 3))
    frame = pd.DataFrame(values, columns=["=A1", "身長", 'a, "b"'], index=["-x", "é"])
    write_table(tmp_path / f"out{suffix}", frame, index=True)
    pd.testing.assert_frame_equal(read_table(tmp_path / f"out{suffix}"), frame, check_exact=True)
