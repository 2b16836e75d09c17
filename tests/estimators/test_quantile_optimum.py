"""The solver against CVXPY and scikit-learn, on objectives that are computed here."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import QuantileRegressor

from deepadmm.estimators import RegionalQuantileRegressor
from deepadmm.estimators.quantile.problem import QuantileProblem, Weights
from deepadmm.estimators.quantile.regressor import spline_basis
from deepadmm.estimators.quantile.splitting import solve

LEVELS = np.array([0.3, 0.4, 0.55, 0.7])


def make_data(n=40, p=5, m=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    Y = 0.7 * np.outer(X @ rng.normal(size=p), rng.normal(size=m)) + rng.standard_t(3, (n, m))
    Y[:, 0] += 3 * X[:, 1]
    return X, Y


def objective(model, X, Y, rank_weights, group_weights):
    design = np.column_stack([np.ones(len(X)), X])
    low_rank = X @ model.low_rank_coef_
    errors = Y - low_rank - design @ np.tensordot(model.basis_, model.spline_coef_, axes=1)
    loss = (errors * (LEVELS[:, None, None] - (errors < 0))).sum(2).mean()
    norms = np.linalg.norm(model.spline_coef_[:, 1:], axis=0)
    groups = (np.broadcast_to(group_weights, norms.shape)[norms > 0] * norms[norms > 0]).sum()
    return loss + (rank_weights * np.linalg.svdvals(low_rank)).sum() + groups


def cvxpy_optimum(X, Y, basis, rank_weight, group_weights):
    (n, p), m = X.shape, Y.shape[1]
    low_rank = cp.Variable((p, m))
    splines = [cp.Variable((p + 1, m)) for _ in basis.T]
    design = np.column_stack([np.ones(n), X])
    loss = 0
    for level, row in zip(LEVELS, basis, strict=True):
        curve = sum(weight * spline for weight, spline in zip(row, splines, strict=True))
        errors = Y - X @ low_rank - design @ curve
        loss += cp.sum(cp.maximum(level * errors, (level - 1) * errors)) / (n * len(LEVELS))
    norms = cp.norm(cp.vstack([cp.vec(spline[1:], order="C") for spline in splines]), axis=0)
    weights = np.broadcast_to(group_weights, (p, m)).ravel()
    # X = QR has the singular values of R, which keeps the semidefinite cone small.
    penalty = rank_weight * cp.normNuc(np.linalg.qr(X).R @ low_rank)
    penalty += np.where(np.isinf(weights), 0, weights) @ norms
    forbidden = [norms[index] <= 0 for index in np.flatnonzero(np.isinf(weights))]
    return cp.Problem(cp.Minimize(loss + penalty), forbidden).solve(cp.CLARABEL)


def awkward(name):
    X, Y = make_data(n=14, p=18) if name == "wide" else make_data()
    if name == "scaled and shifted":
        return X + np.array([5, -20, 3, 0, 10]), 1000 * Y
    if name == "bad columns":
        return X * np.array([1e-3, 1, 1e3, 30, 0.1]), Y
    if name == "rank-deficient":
        return np.column_stack([X, X[:, 0], X[:, 2] - X[:, 3], np.ones(len(X))]), Y
    if name == "one response":
        return X, Y[:, :1]
    return X, Y


CASES = ["usual", "scaled and shifted", "bad columns", "rank-deficient", "wide", "one response"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_plain_reaches_the_optimum(case):
    X, Y = awkward(case)
    alpha_rank = 0.15 if case == "wide" else 0.03
    model = RegionalQuantileRegressor(
        LEVELS, n_basis=3, penalty="plain", alpha_rank=alpha_rank, alpha_group=0.06
    ).fit(X, Y)
    reached = objective(model, X, Y, alpha_rank, 0.06)
    assert reached == pytest.approx(cvxpy_optimum(X, Y, model.basis_, alpha_rank, 0.06), rel=1e-4)
    assert model.objective_ == pytest.approx(reached, rel=1e-9)
    assert model.converged_
    assert model.rank_ == np.linalg.matrix_rank(X @ model.low_rank_coef_, rtol=1e-9)


def test_a_tight_tolerance_reaches_more_digits():
    X, Y = make_data()
    model = RegionalQuantileRegressor(
        LEVELS, n_basis=3, penalty="plain", alpha_rank=0.03, alpha_group=0.06, tol=1e-6
    ).fit(X, Y)
    assert model.rank_ > 0
    assert 0 < model.support_.sum() < model.support_.size
    optimum = cvxpy_optimum(X, Y, model.basis_, 0.03, 0.06)
    assert objective(model, X, Y, 0.03, 0.06) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["usual", "scaled and shifted"])
@pytest.mark.parametrize("alpha_rank", [0.5, np.inf])
def test_adaptive_weights_reach_the_optimum(case, alpha_rank):
    """With one response there is one singular value, so the whole problem is convex."""
    X, Y = awkward(case)
    Y, units = (Y if alpha_rank == np.inf else Y[:, :1]), np.abs(Y).mean()
    model = RegionalQuantileRegressor(
        LEVELS,
        n_basis=3,
        penalty="adaptive",
        alpha_rank=alpha_rank * units,
        alpha_group=0.02 * units,
        standardize=False,
    ).fit(X, Y)
    weights = model.group_weights_
    assert np.isinf(weights).any()
    assert not model.support_[np.isinf(weights)].any()
    rank_weight = min(model.rank_weights_[0], 10)  # as good as infinite
    optimum = cvxpy_optimum(X, Y, model.basis_, rank_weight, weights)
    assert objective(model, X, Y, rank_weight, weights) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("case", ["usual", "scaled and shifted"])
def test_unequal_group_weights_beside_a_nuclear_norm(case):
    X, Y = awkward(case)
    basis = spline_basis(LEVELS, 3, 1)(LEVELS)
    groups = np.random.default_rng(0).choice([0, 0.02, 0.3, np.inf], size=(5, 3))
    problem = QuantileProblem(*map(torch.from_numpy, (X, Y, LEVELS, basis)), standardize=False)
    weights = Weights(torch.full((3,), 0.02, dtype=torch.float64), torch.from_numpy(groups.T))
    fit = solve(problem, weights, problem.null_fit(), tol=5e-4, max_iter=5000)
    assert fit.rank > 0
    optimum = cvxpy_optimum(X, Y, basis, 0.02, groups)
    assert float(problem.objective(fit, weights)) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.5, 0.85])
def test_one_quantile_and_one_response_is_the_quantile_lasso(level):
    X, Y = make_data(n=81, p=8)
    X, y = X + 2, Y[:, 0]
    theirs = QuantileRegressor(quantile=level, alpha=0.05).fit(X, y)
    ours = RegionalQuantileRegressor(
        level, penalty="plain", alpha_rank=np.inf, alpha_group=0.05, tol=1e-6
    ).fit(X, y)
    np.testing.assert_allclose(ours.spline_coef_[0, 1:, 0], theirs.coef_, atol=1e-4)
    np.testing.assert_array_equal(ours.support_[:, 0], theirs.coef_ != 0)
    np.testing.assert_allclose(ours.predict(X, level), theirs.predict(X), atol=1e-3)


def test_the_low_rank_coefficients_have_the_least_norm():
    X, Y = awkward("rank-deficient")
    X = X * np.arange(1, 9)
    model = RegionalQuantileRegressor(LEVELS, penalty="plain", alpha_rank=0.03, alpha_group=np.inf)
    coef = model.fit(X, Y).low_rank_coef_
    assert coef.any()
    np.testing.assert_allclose(coef, np.linalg.pinv(X) @ X @ coef, atol=1e-9)


def test_scad_weights_are_its_slope_at_the_first_fit():
    X, Y = make_data(n=80)
    shared = {"quantiles": LEVELS, "alpha_rank": 3.0, "alpha_group": 0.5}
    adaptive = RegionalQuantileRegressor(penalty="adaptive", **shared).fit(X, Y)
    scad = RegionalQuantileRegressor(penalty="scad", **shared).fit(X, Y)
    for name, alpha in [("rank_weights_", 3.0), ("group_weights_", 0.5)]:
        sizes = alpha / getattr(adaptive, name)
        slopes = np.interp(sizes, [alpha, 3.7 * alpha], [alpha, 0])
        assert np.ptp(slopes) > 0
        np.testing.assert_allclose(getattr(scad, name), slopes, atol=1e-12)
