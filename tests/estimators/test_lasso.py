import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import deepadmm as da
from deepadmm.estimators import Lasso

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}


def regression(n, p, targets=(), raw=False):
    """Correlated columns. Raw ones have scales from 1e-4 to 1e4, and means far from zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    coef = rng.normal(1, size=(p, *targets)) * (rng.random((p, *targets)) < 6 / p)
    y = X @ coef + 0.3 * rng.normal(size=(n, *targets)) + 2
    return ((X + 50) * np.geomspace(1e-4, 1e4, p) if raw else X), y


def assert_same_fit(ours, theirs, X):
    np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)
    np.testing.assert_allclose(ours.coef_ * X.std(0), theirs.coef_ * X.std(0), atol=1e-6)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)


@parametrize_with_checks([Lasso(alpha=0.01)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("shape", [(80, 15), (30, 70)])
@pytest.mark.parametrize("targets", [(), (1,), (3,)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_matches_scikit_learn(shape, targets, options, weighted):
    X, y = regression(*shape, targets)
    weights = np.random.default_rng(1).integers(0, 5, len(X)) if weighted else None
    ours = Lasso(0.1, **options).fit(X, y, weights)
    assert_same_fit(ours, linear_model.Lasso(0.1, **options, **EXACT).fit(X, y, weights), X)
    assert 0 < np.count_nonzero(ours.coef_) < ours.coef_.size


@pytest.mark.parametrize("shape", [(200, 20), (40, 60)])
@pytest.mark.parametrize("alpha", [0.1, 1.0, 100.0])
def test_defaults_converge_on_raw_columns(shape, alpha):
    X, y = regression(*shape, raw=True)
    assert_same_fit(Lasso(alpha).fit(X, y), linear_model.Lasso(alpha, **EXACT).fit(X, y), X)


def test_alpha_zero_is_least_squares_and_a_constant_column_gets_no_coefficient():
    X, y = regression(50, 8, raw=True)
    X[:, 3] = 0.1
    model = Lasso(0).fit(X, y)
    design = np.c_[np.delete(X / X.max(0), 3, 1), np.ones(50)]
    np.testing.assert_allclose(model.predict(X), design @ np.linalg.lstsq(design, y)[0], atol=1e-7)
    assert model.coef_[3] == 0


def test_duplicate_columns_share_their_coefficient():
    X, y = regression(50, 8)
    single, double = Lasso(0.1).fit(X, y), Lasso(0.1).fit(np.c_[X, X], y)
    np.testing.assert_allclose(double.coef_.reshape(2, 8).sum(0), single.coef_, atol=1e-4)


@pytest.mark.parametrize("shape", [(80, 15), (30, 40)])
def test_a_path_matches_scikit_learns(shape):
    X, y = regression(*shape)
    path = Lasso().path(X, y, alphas=12, eps=0.01)
    centred = X - X.mean(0), y - y.mean()
    alphas, coef, _ = linear_model.lasso_path(*centred, alphas=12, eps=0.01, **EXACT)
    np.testing.assert_allclose(path.alphas, alphas)
    np.testing.assert_allclose(path.coef, coef.T, atol=1e-6)
    np.testing.assert_allclose(path.intercept, y.mean() - coef.T @ X.mean(0), atol=1e-6)
    assert not path.coef[0].any()


def test_a_path_is_warm_started():
    first, again = Lasso().path(*regression(80, 15), alphas=[0.1, 0.1]).n_iter
    assert first > again == 1


def test_it_works_in_a_grid_search_on_a_data_frame():
    X, y = regression(60, 10, raw=True)
    frame, grid = pd.DataFrame(X, columns=list("abcdefghij")), {"lasso__alpha": [0.01, 0.1, 1]}
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(frame, y).cv_results_
        for model in (Lasso(), linear_model.Lasso(**EXACT))
    )
    np.testing.assert_allclose(ours["mean_test_score"], theirs["mean_test_score"], atol=1e-6)
    assert Lasso().fit(frame, y).feature_names_in_.tolist() == list("abcdefghij")


def test_it_warns_when_it_runs_out_of_iterations():
    for category in (ConvergenceWarning, da.ConvergenceWarning):
        with pytest.warns(category, match="Raise max_iter "):
            assert not Lasso(0.01, max_iter=2).fit(*regression(30, 70)).converged_


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({"alpha": -1}, None, "alpha"),
        ({"max_iter": 0}, None, "max_iter"),
        ({"device": "abacus"}, None, "device"),
        ({}, -np.ones(10), "sample_weight"),
    ],
)
def test_a_bad_argument_is_named(settings, weights, message):
    with pytest.raises(ValueError, match=message):
        Lasso(**settings).fit(*regression(10, 3), weights)
