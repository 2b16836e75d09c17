"""In extreme units and half precision, a result is that of ordinary data, or it is refused."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn import linear_model

from deepadmm import consensus
from deepadmm.estimators import (
    DictionaryLearning,
    FantopePCA,
    Lasso,
    LassoCV,
    RegionalQuantileRegressor,
)

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
X = (1 + RANDOM.normal(size=(40, 4))) * (RANDOM.random((40, 4)) < [1, 0.6, 0.6, 0.6])
Y = 1 + 2 * X[:, 0] - X[:, 1] + 0.3 * RANDOM.normal(size=40)
UNITS = [(1e160, 1), (1e-170, 1), (1, 1e160), (1, 1e-170), (1e307, 1), (1e-300, 1), (1, 1e307)]
FORMS = [np.asarray, sparse.csr_array, sparse.csc_matrix]


def reference(X=X, y=Y, alpha=0.1, **options):
    return linear_model.Lasso(alpha, tol=1e-13, max_iter=10**5, **options).fit(X, y)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("a", "b"), UNITS)
def test_the_lasso_is_the_same_in_any_units(a, b, form, intercept):
    fit = Lasso(0.1 * a * b, fit_intercept=intercept).fit(form(a * X), b * Y)
    expected = reference(fit_intercept=intercept)
    np.testing.assert_allclose(fit.coef_ * a / b, expected.coef_, atol=1e-9)
    assert fit.intercept_ / b == pytest.approx(expected.intercept_)
    assert fit.score(form(a * X), b * Y) == pytest.approx(expected.score(X, Y))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("a", "b"), [(1e200, 1e200), (1e-200, 1e-200), (np.array([1e250, 1e-250, 1, 1e-160]), 1)]
)
def test_least_squares_needs_no_alpha_in_range(a, b, form):
    fit, expected = Lasso(0).fit(form(a * X), b * Y), linear_model.LinearRegression().fit(X, Y)
    np.testing.assert_allclose(fit.coef_ * a / b, expected.coef_, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_an_ordinary_alpha_is_everything_or_nothing_beside_extreme_data(unit):
    expected = linear_model.LinearRegression().fit(X, Y).coef_ * (unit > 1)
    np.testing.assert_allclose(Lasso(1).fit(unit * X, unit * Y).coef_, expected, atol=1e-9)


@pytest.mark.parametrize(("a", "b"), [(1e30, 1), (1e-30, 1), (1, 1e30), (1e-20, 1e-20)])
def test_the_lasso_takes_float32_that_cannot_be_squared(a, b):
    fit = Lasso(0.1 * a * b).fit(np.float32(a * X), np.float32(b * Y))
    np.testing.assert_allclose(fit.coef_ * a / b, reference().coef_, atol=1e-5)


@pytest.mark.parametrize("a", [1.0, 1e160, 1e-170])
def test_many_targets_keep_their_own_units(a):
    units = np.geomspace(1e-130, 1e130, 33)
    fit = Lasso(0.1 * a * units).fit(a * X, Y[:, None] * units)
    np.testing.assert_allclose(fit.coef_ * a / units[:, None], [reference().coef_] * 33, atol=1e-9)


@pytest.mark.parametrize("weight", [1e308, 1e-320])
def test_weights_are_relative_at_any_size(weight):
    fit = Lasso(0.1).fit(X, Y, sample_weight=np.full(40, weight))
    np.testing.assert_allclose(fit.coef_, reference().coef_, atol=1e-9)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize(("a", "b"), UNITS[:4])
def test_cross_validation_chooses_the_same_alpha(a, b, form, recwarn):
    fit = LassoCV(alphas=12).fit(form(a * X), b * Y)
    expected = linear_model.LassoCV(alphas=fit.alphas_ / a / b, tol=1e-13).fit(X, Y)
    assert fit.alpha_ / a / b == pytest.approx(expected.alpha_)
    np.testing.assert_allclose(fit.coef_ * a / b, expected.coef_, atol=1e-9)
    assert ["mse_path_" in str(each.message) for each in recwarn] == [True] * (b != 1)


def quantiles(**options):
    return RegionalQuantileRegressor([0.5], alpha_rank=0.01, alpha_group=0.01, **options)


@pytest.mark.parametrize(
    ("estimator", "a", "b", "cause"),
    [
        (Lasso(0.1), 1e-200, 1e200, "A coefficient"),
        (Lasso(0.1), 1e200, 1e-200, "A coefficient"),
        (LassoCV(), 1e200, 1e200, "The alphas"),
        (LassoCV(), 1e-200, 1e-200, "The alphas"),
        (FantopePCA(alpha=0), 1e160, 1, "The variance"),
        (FantopePCA(alpha=0), 1e307, 1, "The variance"),
        (FantopePCA(alpha=0), 1e-170, 1, "The variance"),
        (quantiles(), 1e200, 1e-200, "A coefficient"),
        (quantiles(penalty="plain"), 1, 1e160, "The squares of y"),
        (quantiles(penalty="plain"), 1, 1e-170, "The squares of y"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # scikit-learn sums X
def test_what_float64_cannot_hold_is_refused(estimator, a, b, cause):
    with pytest.raises(ValueError, match=f"{cause}.* outside the range of float64"):
        estimator.fit(a * X, b * Y)


@pytest.mark.parametrize("unit", [1e153, 1e-153])
def test_principal_components_are_right_while_the_variance_fits(unit):
    fit = FantopePCA(1, alpha=0).fit(unit * X)
    values, vectors = np.linalg.eigh(np.cov(X.T, bias=True))
    assert abs(fit.components_[0] @ vectors[:, -1]) == pytest.approx(1)
    assert fit.explained_variance_[0] / unit**2 == pytest.approx(values[-1])
    assert fit.objective_ / unit**2 == pytest.approx(values[-1])


@pytest.mark.parametrize("unit", [1e160, 1e-170])
def test_quantiles_are_the_same_for_predictors_in_any_units(unit):
    found = quantiles().fit(unit * X, Y).predict(unit * X)
    np.testing.assert_allclose(found, quantiles().fit(X, Y).predict(X), atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "a", "b", "cause"),
    [
        ("f8", 1e160, 1, "column 0 of X is too large"),
        ("f8", 1, 1e-170, "y is too small"),
        ("f4", 1e-25, 1, "column 0 of X is too small.* use float64"),
        ("f4", 1, 1e20, "y is too large"),
    ],
)
def test_consensus_refuses_what_it_cannot_square(dtype, a, b, cause):
    with pytest.raises(ValueError, match=cause):
        consensus.solve(consensus.LeastSquares((a * X).astype(dtype), (b * Y).astype(dtype)))


def round_trip(estimator, X):
    codes = torch.tensor(estimator.fit_transform(X))
    return estimator.inverse_transform(codes.bfloat16())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "use",
    [
        lambda X, y: Lasso(0.1).fit(X, y, sample_weight=y.abs()).score(X, y),
        lambda X, y: Lasso().path(X, y, alphas=3).coef,
        lambda X, y: LassoCV(alphas=5).fit(X, y).predict(X),
        lambda X, y: quantiles().fit(X, y).score(X, y),
        lambda X, _: round_trip(FantopePCA(), X),
        lambda X, _: round_trip(DictionaryLearning(3, max_iter=3, tol=0, random_state=0), X),
        lambda X, y: consensus.solve(consensus.LeastSquares(X, y)).x,
    ],
)
def test_half_precision_gives_what_the_same_values_give_in_float32(use, dtype):
    halves = [torch.tensor(values).to(dtype) for values in (X, Y)]
    np.testing.assert_allclose(use(*halves), use(*(each.float() for each in halves)), atol=1e-4)
