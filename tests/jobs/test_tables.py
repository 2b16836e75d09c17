"""From a table as people save it to the matrices that a model gets."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine

from deepadmm.jobs.tables.preprocessing import prepare
from deepadmm.jobs.tables.selection import TableRequest

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 24


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, ROWS)).round(3)
    return pd.DataFrame({"x": x, "site": ["north", "south", "east", "south"] * 6, "y": y})


@pytest.fixture
def prepared(tmp_path):
    def prepared(table, *, baseline=False, targets=("y",), **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        said, request = [], TableRequest(tmp_path / "table.csv", targets, **options)
        return prepare(request, said.append, baseline=baseline), " ".join(said)

    return prepared


def test_categories_become_indicators_named_for_their_levels(prepared, frame):
    frame["sex"] = ["f", "m"] * 12
    data, said = prepared(frame)
    expected = pd.get_dummies(frame.drop(columns="y"), prefix_sep="=").drop(columns="sex=f")
    assert data.X.to_dict("list") == expected.astype(float).to_dict("list")
    assert "indicators of 'site': 'east', 'north', 'south'." in said
    assert "indicators of 'sex': 'm', against 'f'." in said
    assert list(prepared(frame, baseline=True)[0].X) == ["x", "site=east", "site=north", "sex=m"]


DAYS = pd.date_range("2023-12-20 10:30", periods=ROWS // 2, freq="9D").repeat(2)
SHUFFLED = np.random.default_rng(0).permutation(ROWS)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("rownames", range(1, ROWS + 1), "row numbers"),
        ("X", range(ROWS), "row numbers"),
        ("Unnamed: 0", 3 * SHUFFLED, "identifiers"),
        ("No.", SHUFFLED, "identifiers"),
        ("patient_id", SHUFFLED // 2, "identifiers"),
        ("Subject", [*SHUFFLED[1:] // 2, 7], "identifiers"),
        ("tube ID", [*SHUFFLED[1:], "7b"], "identifiers"),
        ("who", [f"p{n}" for n in SHUFFLED], "identifiers"),
        ("who", [f"p{n % 20}" for n in SHUFFLED], "too many different labels"),
        *(
            ("seen", DAYS.strftime(form), "dates or times")
            for form in ("%F", "%FT%TZ", "%d.%m.%Y", "%m/%d/%y", "%b %d, %Y", "%d-%b-%y", "%Y%m%d")
        ),
        ("Date", 45_000 + SHUFFLED, "dates or times"),
        ("comment", ["cracked", "cracked", *[""] * 22], "free text"),
        ("story", [f"it rained on day {n % 20} and then cleared" for n in SHUFFLED], "free text"),
        ("country", ["Peru"] * ROWS, "the same label throughout"),
        ("spare", [""] * ROWS, "no values"),
        ("rare", [1.5, 2.5, *[""] * 22], "missing in most rows"),
    ],
)
@pytest.mark.parametrize("place", [0, 2])
def test_what_is_no_measurement_is_left_out_and_named(prepared, frame, name, values, reason, place):
    clean = prepared(frame)[0]
    frame.insert(place, name, values)
    data, said = prepared(frame)
    assert data.X.to_dict("list") == clean.X.to_dict("list")
    assert f"Left out {name!r}: {reason}." in said


@pytest.mark.parametrize(
    ("name", "values", "features"),
    [
        ("day", range(1, ROWS + 1), ["day"]),
        ("year", range(2000, 2000 + ROWS), ["year"]),
        ("rank", SHUFFLED + 1, ["rank"]),
        ("acid", SHUFFLED, ["acid"]),
        ("case", [0, 1] * 12, ["case"]),
        ("month", ["May", "June"] * 12, ["month=May"]),
        ("age", ["<25", "25-29", ">29"] * 8, ["age=25-29", "age=<25", "age=>29"]),
        ("wait", ["1 day", "2 days"] * 12, ["wait=2 days"]),
        ("drug", ["none", "aspirin"] * 12, ["drug=none"]),
        ("stain", ["+", "-"] * 12, ["stain=-"]),
        ("gene", ["AA", "Aa", "aa"] * 8, ["gene=AA", "gene=Aa", "gene=aa"]),
        ("smokes", ["no", "yes", "No", "yes", "no", "Yes."] * 4, ["smokes=yes"]),
    ],
)
def test_what_only_looks_like_it_is_kept(prepared, frame, name, values, features):
    data = prepared(frame[["x", "y"]].assign(**{name: values}))[0]
    assert (list(data.X), len(data.X)) == (["x", *features], ROWS)


@pytest.mark.parametrize("form", ["{}%", "{} %", "${}", "{} €", "{} kg"])
def test_one_unit_on_every_value_is_read(prepared, frame, form):
    data, said = prepared(frame.assign(x=frame.x.map(form.format)))
    assert data.X.x.tolist() == frame.x.tolist()
    assert f"'x' in {form.format('').strip()}" in said


@pytest.mark.parametrize(
    "gap", ["", "NA", "n/a", "N.A.", "NaN", "null", "None", "-", "—", "?", "..", "#N/A", "missing"]
)
def test_rows_with_any_spelling_of_missing_are_dropped(prepared, frame, gap):
    spoilt = frame.astype(object)
    spoilt.loc[0, "x"] = spoilt.loc[3, "site"] = spoilt.loc[23, "y"] = gap
    (data, said), clean = prepared(spoilt), prepared(frame.drop([0, 3, 23]))[0]
    np.testing.assert_array_equal(data.X.join(data.Y), clean.X.join(clean.Y))
    assert "Dropped 3 of 24 rows" in said
    assert "rows 2, 5, 25" in said


def test_gaps_are_filled_on_request_but_never_in_a_target(prepared, frame):
    frame.loc[0, "x"] = frame.loc[2, "site"] = frame.loc[5, "y"] = None
    data, said = prepared(frame, fill=True)
    assert data.X.x[1] == pytest.approx(frame.x.drop(5).median())
    assert (data.X["site=south"][3], len(data.X)) == (1, ROWS - 1)
    assert "1 in 'site' with 'south'" in said


def test_a_code_for_missing_is_pointed_out_and_can_be_declared(prepared, frame):
    frame.loc[4, "x"] = -999
    with pytest.warns(UserWarning, match="row 6, column 'x'.*--na -999"):
        prepared(frame)
    assert len(prepared(frame, na_values=["-999"])[0].X) == ROWS - 1


@pytest.mark.parametrize(
    "saved",
    [
        lambda t: f"Wine, by cultivar\nExported,2024-05-01\n\n{t.to_csv(index=False)}",
        lambda t: f"{t.to_csv(index=False)}Source: Forina and others, 1991\n* rounded values\n",
        lambda t: f"{t.to_csv(index=False)}\nMeasured in Genoa, by the institute\n",
        lambda t: f"```csv\n{t.to_csv(index=False, na_rep='NULL')}```\n",
        lambda t: t.to_csv(sep=";", decimal=",", na_rep="n.a."),
        lambda t: t.set_axis(t.index + 1).to_csv(sep=" ", na_rep="NA", index_label=False),
    ],
)
def test_a_real_table_saved_in_other_ways_gives_the_same_matrices(prepared, saved):
    wine = load_wine(as_frame=True)
    table = wine.data.assign(cultivar=wine.target_names[wine.target])
    table.loc[[0, 177], "ash"] = table.loc[9, "cultivar"] = None
    clean, other = (prepared(t, targets=["hue"])[0] for t in (table, saved(table)))
    assert clean.X.shape == (175, 15)
    assert other.X.join(other.Y).to_dict("list") == clean.X.join(clean.Y).to_dict("list")


def test_flags_choose_the_columns(prepared, frame):
    frame = frame.assign(X=range(ROWS), cyl=[4, 6, 8.0] * 8, junk=[*SHUFFLED[1:], "oops"])
    assert list(prepared(frame, columns=["X", "x"])[0].X) == ["x", "X"]
    data = prepared(frame, exclude=["j*", "site"], categorical=["cyl"])[0]
    assert list(data.X) == ["x", "cyl=4", "cyl=6", "cyl=8"]
    assert list(prepared(frame[["X", "y"]])[0].X) == ["X"]


@pytest.mark.parametrize(
    ("column", "cells", "options", "cause"),
    [
        ("x", ["high"], {}, "row 2, column 'x': 'high' is not a number.*--exclude"),
        ("x", ["<0.1"] * 15, {}, "row 2, column 'x': '<0.1' is not a number"),
        ("x", ["5%"], {}, "'5%' is not a number"),
        ("x", ["3 kg", *(f"{n} g" for n in range(23))], {}, "'3 kg' is not a number in g"),
        ("x", ["inf"], {}, "is not finite"),
        ("y", ["high"], {}, "row 2, column 'y': 'high'"),
        ("y", [""] * 23, {}, "too few rows"),
        ("y", [], {"targets": ["site"]}, "A target must hold numbers"),
        ("y", [], {"exclude": ["x", "site"]}, "no predictor is left"),
        ("y", [], {"exclude": ["sight"]}, "did you mean 'site'"),
        ("y", [], {"id_column": "y"}, "ID column"),
    ],
)
def test_what_is_ambiguous_is_refused(prepared, frame, column, cells, options, cause):
    frame[column] = [*cells, *frame[column][len(cells) :]]
    with pytest.raises(ValueError, match=cause):
        prepared(frame, **options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x z y\n1 2 3\n4 6\n7 8 9\n", "row 3 has 2 cells"),
        ("1.5,a,2\n2.5,b,3\n3.5,a,4\n", "add a header"),
        ("site,y\na,1\na,2\nb,3\nb,4\nTotal,10\n", "row 6.*summary"),
        ("site,x,y\n,kg,m\na,1,2\na,3,4\n", "rows 1 and 2 both hold only text"),
    ],
)
def test_a_row_that_is_no_observation_is_refused(prepared, text, cause):
    with pytest.raises(ValueError, match=cause):
        prepared(text)


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["1.1", "1.10", "1.2"], None),
        (["01", "1", "001"], None),
        (["1.0", "1.00", "1"], None),
        (["0", "-0", "00"], None),
        (["1.1", "1.10", "beta"], None),
        (["02134", "10001", "00501"], None),
        (["123456789012345.1", "123456789012345.2", "7"], None),
        (["1", "1.0", "2.0", "2.5"], ["1", "1", "2", "2.5"]),
    ],
)
def test_numeric_codes_are_levels_as_they_are_written(prepared, frame, cells, levels):
    frame["site"] = cells * (ROWS // len(cells))
    expected = pd.get_dummies(
        (levels or cells) * (ROWS // len(cells)), prefix="site", prefix_sep="="
    )
    found = prepared(frame, categorical=["site"])[0].X.drop(columns="x")
    assert found.to_dict("list") == expected.astype(float).to_dict("list")


def test_codes_with_a_decimal_comma_stay_apart_and_numbers_get_a_hint(prepared, frame):
    text = frame.assign(site=["1,1", "1,10", "2"] * 8).to_csv(sep=";", decimal=",", index=False)
    data, said = prepared(text, categorical=["site"])
    assert list(data.X) == ["x", "site=1.1", "site=1.10", "site=2"]
    assert "kept '1.1', '1.10' apart" in said
    data, said = prepared(text)
    assert data.X.site.tolist() == [1.1, 1.1, 2] * 8
    assert "read '1.1', '1.10' as one number" in said


@pytest.mark.parametrize("word", ["NA", "Na", "N/A", "None", "null", "missing", "not recorded"])
def test_a_word_for_missing_can_be_a_level(prepared, frame, word):
    frame = frame.assign(site=["EU", word, "APAC"] * 8).astype(object)
    frame.loc[0, "x"], frame.loc[2, "site"], frame.loc[3, "site"] = word, "", "#N/A"
    for options in ({"categorical": ["site"]}, {"keep_levels": [word]}):
        data = prepared(frame, **options)[0]
        assert (len(data.X), data.X[f"site={word}"].sum()) == (ROWS - 3, 8)
    for options in ({}, {"categorical": ["site"], "na_values": [word]}):
        data = prepared(frame, **options)[0]
        assert (len(data.X), list(data.X)) == (ROWS - 11, ["x", "site=EU"])


def test_the_command_says_how_to_keep_or_drop_such_a_word(prepared, frame):
    frame["site"] = ["EU", "NA"] * 12
    assert "read 'NA' as missing. Pass --keep-level" in prepared(frame)[1]
    assert list(prepared(frame, keep_levels=["NA"])[0].X) == ["x", "site=NA"]
    assert "Pass --na" in prepared(frame, categorical=["site"])[1]
    with pytest.raises(ValueError, match="both name 'NA'"):
        prepared(frame, keep_levels=["NA"], na_values=["NA"])


def test_among_numeric_codes_such_a_word_is_missing_unless_it_is_kept(prepared, frame):
    frame["site"] = ["4", "6", "8", "None"] * 6
    assert len(prepared(frame, categorical=["site"])[0].X) == 18
    assert prepared(frame, categorical=["site"], keep_levels=["None"])[0].X["site=None"].sum() == 6


@pytest.mark.parametrize("end", ["", "\n"])
def test_an_unclosed_quotation_mark_never_swallows_rows(prepared, end):
    with pytest.raises(ValueError, match="row 4 opens a quotation mark"):
        prepared('x,y,note\n1,2,a\n2,1,b\n4,2,"c\n3,4,d\n5,6,e' + end)


@pytest.mark.parametrize("place", range(5))
def test_a_comment_may_contain_the_delimiter(prepared, place):
    lines = ["x,y", "1.5,2", "3.5,4", "2.5,1"]
    lines.insert(place, "# first run, checked")
    assert prepared("\n".join(lines))[0].X.x.tolist() == [1.5, 3.5, 2.5]


def test_a_header_may_begin_like_a_comment(prepared):
    assert list(prepared("Trial\n# of items,y\n1,2\n3,4\n2,1\n")[0].X) == ["# of items"]


@pytest.mark.parametrize("form", ["Market {}", "Decile {}", "Marker{}"])
def test_labels_that_begin_like_a_month_are_not_dates(prepared, frame, form):
    frame["site"] = [form.format(number) for number in (1, 2)] * 12
    assert list(prepared(frame)[0].X) == ["x", f"site={form.format(2)}"]


@pytest.mark.parametrize("form", ["September {}", "Sept {}", "{} marzo 2024", "{} June"])
def test_longer_names_of_months_are_dates(prepared, frame, form):
    frame["site"] = [form.format(number) for number in (1, 2)] * 12
    assert "'site': dates or times" in prepared(frame)[1]


def test_a_decimal_comma_is_not_taken_for_the_thousands_of_a_missing_value(prepared):
    data, _ = prepared("x;y\n9,999;1,5\n9999;2\n2,5;3\n", na_values=["9999"])
    assert data.X.x.tolist() == [9.999, 2.5]


def test_a_decimal_point_between_semicolons_is_not_taken_for_thousands(prepared):
    data, _ = prepared("x;y\n1.25;1\n-999.000;2\n2.5;3\n", na_values=["-999"])
    assert data.X.x.tolist() == [1.25, 2.5]


@pytest.mark.parametrize("below", ["---,---", "NA,NA"])
def test_a_header_like_a_comment_may_stand_above_a_row_without_numbers(prepared, below):
    assert list(prepared(f"# of items,y\n{below}\n1,2\n3,4\n2,1\n")[0].X) == ["# of items"]


@pytest.mark.parametrize("names", ["123", "abc"])
def test_rows_may_be_named_like_comments(prepared, names):
    rows = [f"# {name},{x} kg,{x + 1}%" for name, x in zip(names, (5, 7, 6), strict=True)]
    assert prepared("\n".join(["item,x,y", *rows]))[0].X.x.tolist() == [5, 7, 6]
