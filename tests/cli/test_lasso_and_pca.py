import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import KFold

from deepadmm.cli import main

NAMES = ["=gene", r"$\bad{$", "dose", "âge"]


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 4)) * [1, 10, 0.1, 1], columns=NAMES)
    frame["y"] = 3 * frame["=gene"] + 10 * frame["dose"] + rng.normal(size=60) + 5
    frame.rename(index="s{}".format).to_csv("table.csv", index_label="id", sep=";", decimal=",")
    return frame


@pytest.mark.parametrize("options", [["--alpha=0.3"], ["--alpha=0.3", "--standardize"], []])
def test_lasso_writes_scikit_learns_coefficients_by_name(options, frame, tmp_path, capsys):
    assert main(["lasso", "table.csv", "--target", "y", "-o", "out", *options]) == 0
    X = frame[NAMES].to_numpy()
    units = X.std(0) if "--standardize" in options else 1
    folds = KFold(5, shuffle=True, random_state=0)
    theirs = Lasso(0.3, tol=1e-12) if options else LassoCV(alphas=50, cv=folds, tol=1e-12)
    theirs.fit(X / units, frame["y"])
    written = pd.read_csv("out/coefficients.csv", index_col="predictor")["y"]
    assert written.index.tolist() == ["(intercept)", "'=gene", *NAMES[1:]]
    np.testing.assert_allclose(written, [theirs.intercept_, *theirs.coef_ / units], atol=1e-6)
    assert (tmp_path / "out/coefficients.png").stat().st_size
    assert not capsys.readouterr().err


def test_pca_writes_named_loadings_and_scores(frame, tmp_path, capsys):
    assert main(["pca", "table.csv", "--alpha=0", "--standardize", "-o", "out"]) == 0
    theirs = PCA(2)
    scores = theirs.fit_transform(frame / frame.std(ddof=0))
    loadings = pd.read_csv("out/loadings.csv", index_col="variable")
    np.testing.assert_allclose(loadings.loc["dose"], theirs.components_[:, 2])
    np.testing.assert_allclose(pd.read_csv("out/scores.csv", index_col="id").loc["s7"], scores[7])
    assert (tmp_path / "out/loadings.png").stat().st_size
    assert not capsys.readouterr().err
    assert main(["pca", "table.csv", "-o", "out"]) == 1
    assert "--force" in capsys.readouterr().err


def test_each_target_gets_its_own_alpha(frame, capsys):
    frame.assign(big=1e4 * frame.y).to_csv("table.csv", index=False)
    assert main(["lasso", "table.csv", "--target", "y", "big", "-o", "out"]) == 0
    written = pd.read_csv("out/coefficients.csv", index_col=0)
    np.testing.assert_allclose(written.big, 1e4 * written.y)
    assert written.y["dose"] == pytest.approx(10, abs=3)
    assert "for 'big' (by cross-validation)" in capsys.readouterr().out


def test_scores_say_which_rows_they_belong_to_once_some_are_dropped(frame):
    for rows, columns in ((frame, ["PC1", "PC2"]), (frame.shift(), ["row", "PC1", "PC2"])):
        rows.assign(site=["a", "b"] * 30).to_csv("table.csv", index=False)
        assert main(["pca", "table.csv", "-o", "out", "--force"]) == 0
        assert list(scores := pd.read_csv("out/scores.csv")) == columns
    assert scores.row.tolist() == list(range(2, 61))
