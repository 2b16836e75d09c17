import numpy as np
import pandas as pd
import pytest
from PIL import Image

from deepadmm.cli import main

QUICK = ["--quantiles", "0.6", "0.4", "--cv", "2", "--alpha-rank", "inf"]
NOTHING = ["--alpha-rank", "inf", "--alpha-group", "inf"]


@pytest.fixture
def table(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 4)), columns=["=gene", r"$\bad{$", "dose", "age"])
    frame["drug1"] = 3 * frame["=gene"] + 0.3 * rng.normal(size=120)
    frame["drug2"] = -2 * frame[r"$\bad{$"] + 0.3 * rng.normal(size=120)
    frame["=gene"] *= 1000
    frame.rename(index="sample {}".format).to_csv(tmp_path / "table.csv", index_label="id")
    return tmp_path / "table.csv"


def quantile(table, output, *options, target="drug*"):
    words = ["quantile", table, "--target", target, "--id-column", "id", "-o", output, *options]
    return main([str(word) for word in words])


@pytest.mark.slow
def test_it_writes_the_planted_effects_and_both_plots(table, tmp_path, capsys):
    assert quantile(table, tmp_path / "out", *QUICK) == 0
    effects = pd.read_csv(tmp_path / "out" / "effects.csv")
    assert effects.response.tolist() == ["drug1", "drug2"]
    assert effects.predictor.tolist() == ["'=gene", r"$\bad{$"]
    np.testing.assert_allclose(effects[["q0.4", "q0.6"]], [[3e-3] * 2, [-2] * 2], rtol=0.1)
    np.testing.assert_allclose(effects.standardized_effect, [1, -1], atol=0.1)
    low_rank = pd.read_csv(tmp_path / "out" / "low_rank.csv", index_col="predictor")
    np.testing.assert_array_equal(low_rank, np.zeros((4, 2)))
    for name in ("curves.png", "tuning.png"):
        with Image.open(tmp_path / "out" / name) as figure:
            assert np.ptp(np.asarray(figure.convert("RGB")), axis=2).any(), "nothing in colour"
    printed = capsys.readouterr()
    assert "Rank 0, and 2 of 8 effects" in printed.out
    assert not printed.err


def test_results_are_replaced_only_with_force(table, tmp_path, capsys):
    (tmp_path / "effects.csv").write_text("mine")
    assert quantile(table, tmp_path, *NOTHING) == 1
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "effects.csv").read_text() == "mine"
    assert not (tmp_path / "curves.png").exists()
    assert quantile(table, tmp_path, *NOTHING, "--force") == 0
    assert pd.read_csv(tmp_path / "effects.csv").empty


@pytest.mark.parametrize(
    ("target", "output", "options", "cause"),
    [
        ("drug3", "out", [], "drug3"),
        ("*", "out", [], "no predictor is left"),
        ("drug*", "table.csv", ["--force"], "must be a folder"),
        ("drug*", "out", ["--quantiles", "50"], "between 0 and 1"),
    ],
)
def test_a_mistake_gets_one_line(table, tmp_path, capsys, target, output, options, cause):
    assert quantile(table, tmp_path / output, *options, target=target) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


def test_effects_are_totals_whichever_part_holds_them(table, tmp_path):
    shared = ["--quantiles", "0.4", "0.6", "--alpha-rank", "0", "--alpha-group", "inf"]
    assert quantile(table, tmp_path, *shared) == 0
    effects = pd.read_csv(tmp_path / "effects.csv").groupby("response").head(1)
    np.testing.assert_allclose(effects[["q0.4", "q0.6"]], [[3e-3] * 2, [-2] * 2], rtol=0.1)
    assert pd.read_csv(tmp_path / "sparse_effects.csv").empty
    assert pd.read_csv(tmp_path / "crossings.csv").empty


def test_the_report_says_where_quantiles_cross(table, tmp_path, capsys):
    loose = ["--quantiles", "0.45", "0.5", "0.55", "--alpha-rank", "inf", "--alpha-group", "0"]
    assert quantile(table, tmp_path, *loose) == 0
    assert "predict --sort" in capsys.readouterr().out
    assert main(["predict", str(table), f"--model={tmp_path}", f"-o={tmp_path}/fitted.csv"]) == 0
    fitted = pd.read_csv(tmp_path / "fitted.csv", index_col=0)
    crossings = pd.read_csv(tmp_path / "crossings.csv")
    falls = np.diff(fitted.to_numpy().reshape(-1, 2, 3)).min(axis=2) < 0
    assert len(crossings) == falls.sum() > 0
    for row, response, lower, upper, gap in crossings.to_numpy():
        values = fitted.loc[row]
        assert values[f"{response} q{lower}"] - values[f"{response} q{upper}"] == pytest.approx(gap)
