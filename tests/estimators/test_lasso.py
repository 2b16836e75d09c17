import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info, threadpool_limits

import deepadmm as da
from deepadmm.estimators import Lasso, LassoCV
from deepadmm.estimators.lasso.active_set import Quadratic
from deepadmm.estimators.lasso.blas_threads import scipy_on_one_thread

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


@pytest.mark.slow
@parametrize_with_checks([Lasso(alpha=0.01), LassoCV(alphas=8, cv=3)])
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


@pytest.mark.parametrize("columns", [70, 400])
def test_it_warns_when_it_runs_out_of_iterations(columns):
    for category in (ConvergenceWarning, da.ConvergenceWarning):
        with pytest.warns(category, match="Raise max_iter "):
            model = Lasso(0.01, max_iter=2).fit(*regression(30, columns))
        assert (model.converged_, model.n_iter_) == (False, 2)


@pytest.mark.parametrize("columns", [5, 400])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.filterwarnings("error")
def test_x_must_be_finite_even_in_a_row_of_no_weight(columns, form, value, name):
    X, y = regression(20, columns)
    X[7, 3] = value
    for model in (Lasso(), Lasso(fit_intercept=False), LassoCV()):
        for weights in (None, np.arange(20) != 7):
            with pytest.raises(ValueError, match=f"X contains {name}"):
                model.fit(form(X), y, weights)


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({"alpha": -1}, None, "alpha"),
        ({"alpha": [1, 2]}, None, "alpha has 2 values"),
        ({"max_iter": 0}, None, "max_iter"),
        ({"device": "abacus"}, None, "device"),
        ({}, -np.ones(10), "sample_weight"),
    ],
)
def test_a_bad_argument_is_named(settings, weights, message):
    with pytest.raises(ValueError, match=message):
        Lasso(**settings).fit(*regression(10, 3), weights)


def violation(X, y, coef, intercept, alpha, positive=False):
    """The largest violation of optimality, for columns and a target of unit spread."""
    correlations = (X - X.mean(0)).T @ (y - X @ coef - intercept) / len(y)
    outside = ((correlations if positive else np.abs(correlations)) - alpha).clip(0)
    excess = np.where(coef != 0, np.abs(correlations - alpha * np.sign(coef)), outside)
    return (excess / np.where(X.std(0) > 0, X.std(0), 1)).max() / y.std()


HARD_DESIGNS = {
    "wide": lambda rng: rng.normal(size=(20, 400)),
    "wide and binary": lambda rng: 1.0 * (rng.random((12, 350)) < 0.2),
    "every level of two factors": lambda rng: np.hstack(np.eye(5)[rng.integers(5, size=(2, 40))]),
    "low rank": lambda rng: rng.normal(size=(50, 4)) @ rng.normal(size=(4, 30)),
    "near copies": lambda rng: rng.normal(size=(50, 1)) + 1e-4 * rng.normal(size=(50, 20)),
    "powers": lambda rng: np.vander(rng.random(60), 12),
    "tall with many columns": lambda rng: rng.normal(size=(300, 250)),
}


@pytest.mark.parametrize("name", HARD_DESIGNS)
@pytest.mark.parametrize("positive", [False, True])
def test_paths_and_single_fits_are_optimal_on_awkward_designs(name, positive):
    rng = np.random.default_rng(0)
    X = HARD_DESIGNS[name](rng)
    y = X[:, :3].sum(1) + 0.3 * rng.normal(size=len(X))
    path = Lasso(positive=positive).path(X, y, alphas=15, eps=1e-5)
    for alpha, coef, intercept in zip(path.alphas, path.coef, path.intercept, strict=True):
        assert violation(X, y, coef, intercept, alpha, positive) < 1e-9
    for alpha in (path.alphas[9], 0):
        model = Lasso(alpha, positive=positive).fit(X, y)
        assert violation(X, y, model.coef_, model.intercept_, alpha, positive) < 2e-6
        assert not positive or model.coef_.min() >= 0


@pytest.mark.parametrize("shape", [(80, 15), (30, 400)])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_sparse_matrix_gives_the_dense_fit_and_is_left_alone(shape, kind, intercept):
    rng, (X, y) = np.random.default_rng(1), regression(*shape)
    X[:, 3:] *= rng.random(X[:, 3:].shape) < 0.3
    X[:, 0], X[:, 1], X[:, 2] = 0.1, 0, X[:, 2] + 1e7 * intercept
    weights, given = rng.integers(0, 4, len(X)), kind(X)
    ours, dense = (Lasso(0.02, fit_intercept=intercept).fit(x, y, weights) for x in (given, X))
    assert_same_fit(ours, dense, X)
    np.testing.assert_allclose(ours.predict(given), dense.predict(X), atol=1e-6)
    np.testing.assert_array_equal(given.toarray(), X)


def test_a_sparse_matrix_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = sparse.random_array((100_000, 200_000), density=2e-5, rng=rng, format="csc")  # 160 GB dense
    planted = np.sort(X.sum(0).argsort()[-2:])
    found = Lasso(1e-5).fit(X, X[:, planted] @ [30, -30]).coef_.nonzero()[0]
    np.testing.assert_array_equal(found, planted)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 15), (20, 40), (20, 320)])
@pytest.mark.parametrize("positive", [False, True])
def test_many_targets_start_from_admm_each_at_its_own_alpha(shape, positive):
    (X, Y), alphas = regression(*shape, (40,)), np.geomspace(0.02, 2, 40)
    together = Lasso(alphas, positive=positive).fit(X, Y)
    alone = [Lasso(a, positive=positive).fit(X, y) for a, y in zip(alphas, Y.T, strict=True)]
    np.testing.assert_allclose(together.coef_, [each.coef_ for each in alone], atol=1e-8)
    assert together.n_iter_ < max(each.n_iter_ for each in alone) / 2


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(80, 15), (30, 40)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"cv": KFold(3)}])
@pytest.mark.parametrize("weighted", [False, True])
def test_cross_validation_matches_scikit_learns(shape, options, weighted):
    X, y = regression(*shape)
    y += 2 * np.random.default_rng(2).normal(size=len(y))
    weights = np.random.default_rng(1).integers(1, 5, len(X)) if weighted else None
    ours = LassoCV(alphas=12, **options).fit(X, y, weights)
    theirs = linear_model.LassoCV(alphas=ours.alphas_, **options, **EXACT).fit(X, y, weights)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_same_fit(ours, theirs, X)


def test_a_grid_extends_past_a_best_value_at_its_edge_and_a_list_warns():
    X, y = regression(80, 15)
    short = LassoCV(alphas=4, eps=0.5).fit(X, y)
    assert short.alphas_[3] > short.alpha_ > short.alphas_[-1]
    np.testing.assert_allclose(np.diff(np.log(short.alphas_)), np.log(0.5) / 3)
    with pytest.warns(UserWarning, match="smallest listed"):
        assert LassoCV(alphas=short.alphas_[:4]).fit(X, y).alpha_ == short.alphas_[3]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("units", [1e4, 1e9])
def test_a_grid_crosses_the_plateau_between_columns_in_different_units(seed, units):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 2))
    y = X @ [1, 2] + 0.1 * rng.normal(size=100)
    assert LassoCV(alphas=20).fit(X * [units, 1], y).coef_[1] == pytest.approx(2, abs=0.1)


def test_each_target_is_tuned_as_if_alone():
    X, Y = regression(60, 10, (4,))
    Y = np.c_[Y[:, :2] * [1e4, 1e-4], X[:, 0], np.ones(60)]  # one exact, and one constant
    together = LassoCV(alphas=15).fit(X, Y)
    for target, y in enumerate(Y.T):
        alone = LassoCV(alphas=15).fit(X, y)
        assert together.alpha_[target] == pytest.approx(alone.alpha_)
        np.testing.assert_allclose(together.coef_[target], alone.coef_, rtol=1e-6)
        assert np.isnan(together.mse_path_[target, len(alone.alphas_) :]).all()
    np.testing.assert_allclose(together.predict(X)[:, 2:], Y[:, 2:], atol=1e-6)


def blas_threads():
    return sorted(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


def test_only_one_blas_has_threads_during_a_fit_and_all_get_them_back(monkeypatch):
    real, seen = Quadratic.minimise, []
    monkeypatch.setattr(Quadratic, "minimise", lambda *a: seen.append(blas_threads()) or real(*a))
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        Lasso(0.01).fit(np.eye(3), [1.0, 2.0, 4.0])
        assert blas_threads() == before
        first, second = scipy_on_one_thread(), scipy_on_one_thread()
        first.__enter__(), second.__enter__()  # as two threads may, the first also ends first
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert blas_threads() == before
    assert seen[0].count(1) == before.count(1) + any(
        "scipy.libs" in each["filepath"] for each in threadpool_info()
    )
