"""The estimator as its users meet it: tuning, reports, conventions and mistakes."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from deepadmm.estimators import RegionalQuantileRegressor

pytestmark = pytest.mark.filterwarnings("error")

PLANTED = [(2, 0), (7, 3), (11, 4)]
QUICK = {"quantiles": [0.4, 0.5, 0.6], "n_alphas": 7, "cv": 3}
FIXED = {"quantiles": [0.4, 0.5, 0.6], "alpha_rank": 1.0, "alpha_group": 0.15}


def planted(n=150, p=15, m=6, factor=0.4):
    """One shared factor and three sparse effects."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    coef = factor * np.outer(rng.choice([-1, 1], p), rng.choice([-1, 1], m))
    for pair in PLANTED:
        coef[pair] += 2.5
    return X, 1 + X @ coef + rng.normal(size=(n, m)), coef


@pytest.fixture(scope="module")
def default():
    X, Y, _ = planted()
    return RegionalQuantileRegressor().fit(X, Y)


@pytest.mark.slow
def test_the_default_finds_the_planted_model(default):
    X, _, coef = planted()
    assert (default.rank_, default.selected_, default.converged_) == (1, PLANTED, True)
    for level in (0.4, 0.513, 0.6):
        truth = 1 + X @ coef + norm.ppf(level)
        assert np.abs(default.predict(X, level) - truth).mean() < 0.25


def test_the_reports_agree_with_each_other(default):
    X, Y, _ = planted()
    assert default.basis_.shape == (9, 5)
    assert default.spline_coef_.shape == (5, 16, 6)
    np.testing.assert_allclose(default.basis_.sum(1), 1)
    curves = np.tensordot(default.basis_, default.spline_coef_, axes=1)
    np.testing.assert_allclose(default.coef_curves(), curves)
    np.testing.assert_array_equal(curves[:, 1:].any(0), default.support_)
    fitted = default.predict(X, default.quantiles_)
    np.testing.assert_allclose(default.residuals_, Y - fitted, atol=1e-9)
    np.testing.assert_allclose((fitted > Y).mean((1, 2)), default.quantiles_, atol=0.02)


def test_the_chosen_alphas_give_the_same_model(default):
    alphas = {"alpha_rank": default.alpha_rank_, "alpha_group": default.alpha_group_}
    again = RegionalQuantileRegressor(**alphas).fit(*planted()[:2])
    np.testing.assert_allclose(again.spline_coef_, default.spline_coef_, atol=1e-6)
    assert again.tuning_ is None


@pytest.mark.parametrize("level", [0.39, 0.61, np.nan, [0.5, 0.9]])
def test_a_quantile_outside_the_region_is_refused(default, level):
    with pytest.raises(ValueError, match=r"outside the fitted region, 0\.4 to 0\.6"):
        default.predict(planted()[0], level)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["plain", "adaptive", "scad"])
def test_the_information_criterion(penalty):
    X, Y, _ = planted()
    model = RegionalQuantileRegressor(penalty=penalty, criterion="bic", standardize=False, **QUICK)
    table = pd.DataFrame(model.fit(X, Y).tuning_)
    assert (table["rank"][0], table.n_selected[0]) == (0, 0)
    assert model.rank_ in ((1, 2) if penalty == "plain" else (1,))
    assert set(PLANTED) <= set(model.selected_)
    errors = model.residuals_
    loss = (errors * (model.quantiles_[:, None, None] - (errors < 0))).sum(2).mean()
    size = model.rank_ * 15 + 3 * len(model.selected_)
    expected = np.log(loss) + np.log(15) * np.log(np.log(150)) * size / (2 * 150 * 6)
    assert table.score.min() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_cross_validated_score_is_the_held_out_loss():
    X, Y, _ = planted()
    folds = list(KFold(3).split(X))
    settings = {"quantiles": 0.333, "penalty": "plain", "alpha_rank": np.inf}
    model = RegionalQuantileRegressor(cv=folds, n_alphas=3, **settings).fit(X, Y)
    assert model.rank_ == 0
    single = RegionalQuantileRegressor(alpha_group=model.tuning_["alpha_group"][1], **settings)
    errors = np.vstack([Y[b] - single.fit(X[a], Y[a]).predict(X[b], 0.333) for a, b in folds])
    loss = (errors * (0.333 - (errors < 0))).sum(1).mean()
    assert model.tuning_["score"][1] == pytest.approx(np.log(loss), abs=2e-3)


@pytest.mark.slow
def test_units_and_names_of_raw_columns():
    X, Y, _ = planted()
    x_units, y_units = np.geomspace(1e-5, 1e5, 15), np.geomspace(1e4, 1e-4, 6)
    raw_X = pd.DataFrame((X + 50) * x_units).add_prefix("gene")
    raw_Y = pd.DataFrame((Y - 20) * y_units).add_prefix("drug")
    raw = RegionalQuantileRegressor(**QUICK).fit(raw_X, raw_Y)
    tidy = RegionalQuantileRegressor(**QUICK).fit(X, Y)
    assert raw.selected_ == [(f"gene{j}", f"drug{g}") for j, g in PLANTED]
    np.testing.assert_allclose(raw.predict(raw_X) / y_units + 20, tidy.predict(X), atol=0.01)


@pytest.mark.slow
def test_more_predictors_than_rows():
    X, Y, _ = planted(n=60, p=120, factor=0)
    model = RegionalQuantileRegressor(tol=2e-3, **QUICK).fit(X, Y)
    assert model.rank_ == 0
    assert set(PLANTED) <= set(model.selected_)
    assert len(model.selected_) <= 5


def test_a_curve_follows_an_effect_on_the_spread():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2, size=(1500, 3))
    y = (1 + 2 * X[:, 1]) * rng.normal(size=1500)
    levels = np.linspace(0.1, 0.9, 9)
    model = RegionalQuantileRegressor(
        levels, n_basis=4, degree=3, alpha_rank=np.inf, criterion="bic", n_alphas=5
    ).fit(X, y)
    assert model.selected_ == [(1, 0)]
    assert model.predict(X).shape == (1500,)
    between = np.array([0.15, 0.5, 0.83])
    np.testing.assert_allclose(model.coef_curves(between)[:, 2, 0], 2 * norm.ppf(between), atol=0.4)


def test_a_huge_outlier_changes_little():
    X, Y, _ = planted()
    clean = RegionalQuantileRegressor(**FIXED).fit(X, Y)
    Y[0, 0] = 1e9
    spoilt = RegionalQuantileRegressor(**FIXED).fit(X, Y)
    assert spoilt.selected_ == clean.selected_ == PLANTED
    assert np.abs(spoilt.predict(X) - clean.predict(X)).mean() < 0.02


def test_constant_columns_and_an_exact_fit():
    X = planted(n=60)[0]
    X[:, 0] = 0.1
    Y = np.column_stack([np.full(60, 7.0), 3 * X[:, 4]])
    model = RegionalQuantileRegressor(alpha_rank=np.inf, **QUICK | {"n_alphas": 2}).fit(X, Y)
    assert model.selected_ == [(4, 1)]
    np.testing.assert_allclose(model.predict(X), Y, atol=1e-3)
    nothing_varies = RegionalQuantileRegressor(**QUICK).fit(X[:, :1], Y)
    np.testing.assert_allclose(nothing_varies.predict(X[:1, :1])[0], np.median(Y, 0), atol=0.2)


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device():
    X, Y, _ = planted()
    with torch.device("meta"):
        model = RegionalQuantileRegressor(device="cpu", **QUICK | {"alpha_rank": 1.0}).fit(X, Y)
    assert model.selected_ == PLANTED


def test_an_early_stop_is_reported():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = RegionalQuantileRegressor(max_iter=3, **QUICK).fit(*planted()[:2])
    assert not model.converged_
    assert not model.tuning_["converged"].all()


@pytest.mark.parametrize("verbose", [True, False])
def test_the_progress_bar(verbose, capsys):
    model = RegionalQuantileRegressor(0.5, cv=2, n_alphas=2, tol=0.05, verbose=verbose)
    model.fit(*planted(n=40)[:2])
    assert ("tuning" in capsys.readouterr().err) == verbose


@pytest.mark.parametrize(
    "setting",
    [
        {"quantiles": [0.5, 1.0]},
        {"quantiles": [0.5, 0.5]},
        {"quantiles": []},
        {"quantiles": "median"},
        {"n_basis": 10},
        {"degree": 0},
        {"penalty": "lasso"},
        {"alpha_rank": -1},
        {"alpha_group": np.nan},
        {"criterion": "aic"},
        {"cv": []},
        {"tol": 0},
        {"max_iter": 0},
        {"device": "abacus"},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        RegionalQuantileRegressor(**setting).fit(*planted(n=20)[:2])


@pytest.mark.slow
def test_a_pipeline_is_searched_in_a_region_without_the_median():
    model = clone(RegionalQuantileRegressor(**FIXED)).set_params(quantiles=[0.7, 0.8])
    grid = {"regionalquantileregressor__alpha_group": [100, 0.15]}
    search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=2)
    assert search.fit(*planted()[:2]).best_index_ == 1


@pytest.mark.slow
def test_scikit_learn_conventions():
    cheap = RegionalQuantileRegressor([0.4, 0.6], criterion="bic", n_alphas=2, tol=0.03)
    check_estimator(cheap, on_skip=None)


def test_a_region_without_the_median_predicts_its_middle():
    X, Y, _ = planted()
    model = RegionalQuantileRegressor(**FIXED | {"quantiles": [0.8, 0.9]}).fit(X, Y)
    np.testing.assert_allclose(model.predict(X), model.predict(X, 0.85))
    assert 0.5 < model.score(X, Y) < 1
    with pytest.raises(ValueError, match="outside the fitted region"):
        model.predict(X, 0.5)


def test_sorting_orders_the_values_as_their_levels():
    X, Y, _ = planted()
    model = RegionalQuantileRegressor(**FIXED).fit(X, Y)
    rising = np.sort(raw := model.predict(100 * X, [0.4, 0.5, 0.6]), axis=0)
    assert (raw != rising).any()
    np.testing.assert_allclose(
        model.predict(100 * X, [0.6, 0.4, 0.5], sort=True), rising[[2, 0, 1]]
    )


@pytest.mark.slow
def test_the_grid_extends_past_a_best_value_at_its_edge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3))
    X[:, 2] = X[:, 1] + 0.1 * X[:, 2]
    y = X @ [3, 21, -20] + 0.02 * rng.normal(size=80)
    settings = {"penalty": "plain", "alpha_rank": np.inf, "n_alphas": 4, "cv": 3}
    model = RegionalQuantileRegressor(0.5, **settings).fit(X, y)
    assert len(model.tuning_["alpha_group"]) > 4
    np.testing.assert_allclose(model.coef_curves(0.5)[1:, 0], [3, 21, -20], atol=1)
