import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures/table-format-1"
QUANTILE = "quantile --target y --quantiles 0.7 0.9 --alpha-rank inf --alpha-group 0"


@pytest.fixture
def frame(deepadmm):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"who": [f"p{n}" for n in range(90)], "x": rng.uniform(1, 3, 90)})
    frame = frame.assign(site=["north", "=south", "east"] * 30, flat=1.0)
    frame["y"] = 3 * (frame.site == "=south") + frame.x * (1 + 0.3 * rng.normal(size=90))
    frame.to_csv("old.csv", index=False)
    return frame


def fit(deepadmm, command):
    name, options = command.split(maxsplit=1)
    status, _, errors = deepadmm(f"{name} old.csv {options} -o fit")
    assert (status, errors) == (0, [])


def predicted(deepadmm, table, options=""):
    table.to_csv("new.csv", index=False)
    status, said, errors = deepadmm(f"predict new.csv --model fit -o out.csv --force {options}")
    assert status == 0, errors
    return pd.read_csv("out.csv", index_col=0), said + " ".join(errors)


def test_a_lasso_predicts_from_its_coefficients_whatever_else_the_table_holds(deepadmm, frame):
    fit(deepadmm, "lasso --target y --standardize")
    coef = pd.read_csv("fit/coefficients.csv", index_col=0).y
    expected = coef["(intercept)"] + coef.x * frame.x + coef["site=" + frame.site].to_numpy()
    found = predicted(deepadmm, frame[["site", "x", "who"]].assign(junk=[1, "a"] * 45))[0]
    assert found.index.tolist() == frame.who.tolist()
    np.testing.assert_allclose(found.y, expected)
    alone = predicted(deepadmm, frame[["site", "x"]][2:3].assign(site="East"))[0]
    assert alone.y.to_dict() == {1: pytest.approx(expected[2])}


def test_pca_gives_the_scores_of_its_fit(deepadmm, frame):
    fit(deepadmm, "pca --standardize")
    scores = pd.read_csv("fit/scores.csv", index_col=0)
    pd.testing.assert_frame_equal(predicted(deepadmm, frame[::-1])[0], scores[::-1])


def test_quantiles_cover_and_are_sorted_where_they_cross(deepadmm, frame):
    fit(deepadmm, QUANTILE)
    found = predicted(deepadmm, frame)[0]
    assert list(found) == ["y q0.7", "y q0.9"]
    np.testing.assert_allclose(
        (frame.y.to_numpy() < found.to_numpy().T).mean(1), [0.7, 0.9], atol=0.05
    )
    far = frame[:2].assign(x=[2, -50])
    crossed, said = predicted(deepadmm, far)
    assert "cross in 1 of 2 rows, first in row 3; --sort" in said
    assert crossed.iloc[1, 0] > crossed.iloc[1, 1]
    np.testing.assert_array_equal(predicted(deepadmm, far, "--sort")[0], np.sort(crossed))


def test_a_gap_or_a_new_level_keeps_its_row(deepadmm, frame):
    fit(deepadmm, "lasso --target y --alpha 0.01")
    new = frame[:3].assign(x=[2, np.nan, 2], site=["east", "east", "west"])
    found, said = predicted(deepadmm, new)
    assert found.y.isna().tolist() == [False, True, True]
    assert "row 4, column 'site': the model never saw 'west'" in said
    typical = new.fillna(frame.x.median()).replace("west", "=south")
    filled = predicted(deepadmm, new, "--missing fill")[0]
    pd.testing.assert_frame_equal(filled, predicted(deepadmm, typical)[0])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("site,X\neast,1", "", "needs a column 'x'; did you mean 'X'"),
        ("site,x\neast,1\neast,tall", "", "row 3, column 'x': 'tall'"),
        ("site,x\neast,1%", "", "have no unit"),
        ("site,x\neast,1", "--sort", "predicts none"),
        ("site,x\neast,1", "-o fit/model.json", "is an input"),
    ],
)
def test_a_table_that_does_not_suit_the_model_is_refused(deepadmm, frame, text, options, cause):
    fit(deepadmm, "lasso --target y --alpha 0.01")
    Path("new.csv").write_text(text)
    status, _, (line,) = deepadmm(f"predict new.csv --model fit -o out.csv {options}")
    assert status == 1
    assert cause in line
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("name", ["lasso", "pca", "quantile"])
def test_format_1_still_gives_its_results(deepadmm, name):
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    assert deepadmm(f"predict table.csv --model {name}.json -o out.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv(f"{name}.csv"), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "Upgrade deepadmm"),
        ({"format": "other"}, "not the model.json"),
        ({"weights": [[[1.0]]]}, "weights must be"),
        ({"outputs": [1]}, "outputs"),
        ({"variables": [{"name": "x", "fill": "1", "unit": ""}]}, "fill"),
        ({"variables": [{"name": "x", "fill": "b", "levels": ["a"], "reference": None}]}, "levels"),
        (None, "truncated"),
    ],
)
def test_a_damaged_model_is_refused(deepadmm, change, cause):
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    text = Path("lasso.json").read_text()
    Path("bad.json").write_text(json.dumps(json.loads(text) | change) if change else text[:200])
    status, _, (line,) = deepadmm("predict table.csv --model bad.json -o out.csv")
    assert status == 1
    assert "bad.json" in line
    assert cause in line


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels", [["1.1", "1.10", "1", "1.0", "01"], ["NA", "null", "NULL", "EU", "None"]]
)
@pytest.mark.parametrize("command", ["lasso --target y --alpha 1e-4", "pca", QUANTILE])
def test_levels_that_look_alike_or_missing_predict_as_themselves(deepadmm, frame, command, levels):
    frame = frame.assign(site=levels * 18, y=np.tile(np.arange(5.0), 18) + frame.x / 100)
    frame.to_csv("old.csv", index=False)
    fit(deepadmm, f"{command} --categorical site")
    variables = json.loads(Path("fit/model.json").read_text())["variables"]
    assert [each["levels"] for each in variables if "levels" in each] == [sorted(levels)]
    whole = predicted(deepadmm, frame)[0]
    expected = pd.read_csv("fit/scores.csv", index_col=0) if command == "pca" else frame[["y"]]
    np.testing.assert_allclose(whole.iloc[:, 0], expected.iloc[:, 0], atol=0.05)
    for row in range(5):
        alone = predicted(deepadmm, frame[row : row + 1])[0]
        np.testing.assert_allclose(alone, whole[row : row + 1])


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("levels", "cell", "result", "warning"),
    [
        (["1", "1.1", "2"], "1.0", 10, ""),
        (["1", "1.1", "2"], "01", 10, "read '01' as '1'"),
        (["1", "1.1", "2"], "1.10", 20, "read '1.10' as '1.1'"),
        (["1", "1e-05", "2"], "0.00001", 20, "as '1e-05'"),
        (["01", "02", "03"], "3", 30, "read '3' as '03'"),
        (["1.1", "1.10", "1.2"], "1.20", np.nan, "never saw '1.20'"),
    ],
)
def test_a_code_in_another_spelling(deepadmm, levels, cell, result, warning):
    variable = {"name": "site", "fill": levels[0], "levels": levels, "reference": None}
    model = json.loads((FIXTURES / "lasso.json").read_text())
    model |= {"variables": [variable], "outputs": ["y"], "weights": [[[0], [10], [20], [30]]]}
    Path("fit").write_text(json.dumps(model | {"fills": False}))
    found, said = predicted(deepadmm, pd.DataFrame({"x": [0.5], "site": [cell]}))
    np.testing.assert_equal(found.y.to_numpy(), [result])
    assert warning in said if warning else "warning" not in said


def test_versions_with_a_point_can_come_before_numbers_with_a_comma(deepadmm, frame):
    versions = ["1.1", "1.10", "1.2"] * 30
    table = pd.DataFrame({"release": versions, "x": frame.x, "y": frame.x + [0, 5, 0] * 30})
    table.to_csv("old.csv", sep=";", decimal=",", index=False)
    fit(deepadmm, "lasso --target y --alpha 1e-4 --categorical release")
    assert deepadmm("predict old.csv --model fit -o out.csv")[::2] == (0, [])
    np.testing.assert_allclose(pd.read_csv("out.csv").y, table.y, atol=0.01)
