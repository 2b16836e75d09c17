"""The lasso in the kernel, against dense NumPy, scikit-learn and the optimality conditions."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

from deepadmm.backends.native import lasso, library
from deepadmm.estimators import Lasso, LassoCV
from deepadmm.estimators.lasso.active_set import Quadratic
from deepadmm.estimators.lasso.native_design import NativeDesign

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("build")]

FORMS = [np.ascontiguousarray, np.asfortranarray, sparse.csc_array]


def regression(n, p):
    """Correlated columns with many zeros. The first three are constant, empty and far from zero."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(1, size=(n, 1))) * (rng.random((n, p)) < 0.4)
    X[:, 0], X[:, 1], X[:, 2] = 0.1, 0, rng.normal(30, size=n)
    y = X[:, 2:22] @ rng.normal(size=20) + rng.normal(size=n)
    return X, y, rng.integers(0, 4, n)


def violation(model, X, y):
    """The largest violation of optimality, for columns and a target of unit spread."""
    correlations = (X - X.mean(0)).T @ (y - model.predict(X)) / len(y)
    signed = np.abs(correlations - model.alpha * np.sign(model.coef_))
    excess = np.where(model.coef_ != 0, signed, np.abs(correlations) - model.alpha)
    return (excess / np.where(X.std(0) > 1e-9, X.std(0), 1)).max() / y.std()


@pytest.fixture
def kernel_alone(monkeypatch):
    monkeypatch.setattr(Quadratic, "minimise", lambda *_: pytest.fail("the kernel gave up"))


@pytest.mark.parametrize("shape", [(1061, 43), (7, 22)])
@pytest.mark.parametrize("form", FORMS)
def test_the_products_are_those_of_the_dense_matrix(build, shape, form):
    X, y, weights = regression(*shape)
    weights = weights / weights.sum()
    X[:, 2] += 1e7
    design = NativeDesign(build, form(X), weights, True)
    A = X - X[0]
    A = (A - weights @ A) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(A, axis=0)
    A /= np.where(norms > 0, norms, 1)
    np.testing.assert_allclose(design.norms * design.varies, norms, rtol=1e-12)
    np.testing.assert_allclose(design.mean, weights @ X, rtol=1e-12)
    np.testing.assert_allclose(design.correlate(y), y @ A, atol=1e-10)
    columns = np.random.default_rng(1).permutation(shape[1])[:21]
    values = np.linspace(-1, 2, 21)
    np.testing.assert_allclose(design.correlate_with(columns, y), y @ A[:, columns], atol=1e-10)
    np.testing.assert_allclose(design.times(columns, values), A[:, columns] @ values, atol=1e-12)
    if not design.matrix.is_sparse:
        first = design.matrix.rough_gram(columns[:6], None, columns[:0])
        later = np.delete(columns, [1, 4])
        gram = design.matrix.rough_gram(later, first, np.array([0, 2, 3, 5]))
        np.testing.assert_allclose(gram, A[:, later].T @ A[:, later], atol=1e-6)


@pytest.mark.parametrize("shape", [(301, 211), (45, 403)])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fit_matches_scikit_learn_and_leaves_x_alone(shape, options, weighted, kernel_alone):
    X, y, weights = regression(*shape)
    weights = weights if weighted else None
    theirs = linear_model.Lasso(0.1, tol=1e-12, max_iter=10**5, **options).fit(X, y, weights)
    for form in [*FORMS, sparse.csr_matrix, lambda X: X.repeat(2, axis=1)[:, ::2]]:
        ours = Lasso(0.1, **options).fit(given := form(X.copy()), y, weights)
        np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
        assert ours.intercept_ == pytest.approx(theirs.intercept_)
        assert abs(given - X).max() == 0


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_is_the_same_on_any_threads_and_without_the_kernel(form, monkeypatch):
    monkeypatch.setattr(lasso, "_ENTRIES_PER_THREAD", 1)
    (X, y, _), fits = regression(1100, 210), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        fits.append(Lasso(0.01).fit(form(X), y))
    np.testing.assert_array_equal(fits[0].coef_, fits[1].coef_)
    assert violation(fits[0], X, y) < 2e-11
    monkeypatch.setenv(library.SWITCH, "off")
    np.testing.assert_allclose(Lasso(0.01).fit(form(X), y).coef_, fits[0].coef_, atol=1e-9)


AWKWARD = {
    "wide": lambda rng: rng.normal(size=(30, 320)),
    "copies": lambda rng: np.tile(rng.normal(size=(60, 40)), 6),
    "near copies": lambda rng: rng.normal(size=(50, 1)) + 1e-4 * rng.normal(size=(50, 210)),
    "low rank": lambda rng: rng.normal(size=(50, 4)) @ rng.normal(size=(4, 210)),
    "smooth": lambda rng: rng.normal(size=(40, 210)).cumsum(1).cumsum(1),
    "two rows": lambda rng: rng.normal(size=(2, 210)),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("form", FORMS[1:])
def test_the_active_set_steps_finish_what_the_kernel_cannot(name, form):
    rng = np.random.default_rng(0)
    X = AWKWARD[name](rng)
    y = X[:, :3].sum(1) + 0.3 * rng.normal(size=len(X))
    for alpha in (1e3, 0.1, 1e-3, 1e-6, 0):
        needs_tol = alpha < (0.1 if name == "smooth" else 1e-3)
        assert violation(Lasso(alpha).fit(form(X), y), X, y) < (2e-6 if needs_tol else 1e-9)


@pytest.mark.parametrize("fraction", [1e-3, 1e-6])
def test_as_many_nonzeros_as_rows_do_not_start_the_active_set_from_nothing(fraction, monkeypatch):
    rng, real, sizes = np.random.default_rng(0), Quadratic.minimise, []

    def minimise(self, active, limit):
        sizes.append(len(active.members))
        return real(self, active, limit)

    monkeypatch.setattr(Quadratic, "minimise", minimise)
    X = rng.normal(size=(120, 600))
    y = X[:, :12].sum(1) + rng.normal(size=120)
    model = Lasso(fraction * np.abs(X.T @ y).max() / 120).fit(X, y)
    assert 110 < np.count_nonzero(model.coef_) < 120
    assert violation(model, X, y) < 1e-9
    assert min(sizes, default=120) > 110


@pytest.mark.parametrize("max_iter", [1, 4, 8])
def test_a_fit_that_ends_at_an_earlier_stage_is_not_called_converged(max_iter):
    X, y, _ = regression(40, 320)
    with pytest.warns(ConvergenceWarning):
        assert not Lasso(1e-4, max_iter=max_iter).fit(X, y).converged_


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_is_the_same_in_any_units(form, kernel_alone):
    X, y, _ = regression(60, 210)
    expected = Lasso(0.1).fit(X, y).coef_
    for a, b in [(1e160, 1), (1e-170, 1), (1e90, 1e-29), (1e-90, 1e28), (1, 1e300), (1e-305, 1)]:
        found = Lasso(0.1 * a * b).fit(form(a * X), b * y).coef_
        np.testing.assert_allclose(found * a / b, expected, atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_no_weight_may_hold_any_finite_values(form, kernel_alone):
    X, y, weights = regression(60, 210)
    expected = Lasso(0.1).fit(X[weights > 0], y[weights > 0], weights[weights > 0])
    X[weights == 0, 2:] = 1e308
    np.testing.assert_allclose(Lasso(0.1).fit(form(X), y, weights).coef_, expected.coef_, atol=1e-8)


def test_a_column_whose_only_zero_has_little_weight_keeps_its_digits():
    X, y, _ = regression(60, 210)
    X[1:, 2], X[0, 2], weights = X[1:, 2] + 1e7, 0, np.r_[1e-30, np.ones(59)]
    found = Lasso(0.1).fit(sparse.csc_array(X), y, weights)
    assert found.converged_
    np.testing.assert_allclose(found.coef_, Lasso(0.1).fit(X[1:], y[1:]).coef_, atol=1e-6)


def test_repeated_entries_of_a_sparse_matrix_are_added(kernel_alone):
    X, y, _ = regression(60, 210)
    once = sparse.csc_array(X)
    starts, places = 2 * once.indptr.astype(np.int64), once.indices.astype(np.int64).repeat(2)
    twice = sparse.csc_array((once.data.repeat(2) / 2, places, starts), X.shape)
    np.testing.assert_array_equal(Lasso(0.1).fit(twice, y).coef_, Lasso(0.1).fit(once, y).coef_)
    assert twice.nnz == 2 * once.nnz


@pytest.mark.parametrize("row", [60, -1, 2**32 + 59])
def test_a_sparse_matrix_with_a_row_out_of_range_is_refused(row):
    X, y, _ = regression(60, 210)
    X = sparse.csc_array(X + 1)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    X.indices[-1] = row
    with pytest.raises(ValueError, match="index is out of range"):
        Lasso(0.1).fit(X, y)


def test_it_serves_several_targets_and_the_last_fit_of_cross_validation(calls):
    X = regression(40, 320)[0]
    y = 3 * X[:, 2] + np.random.default_rng(1).normal(size=40)
    tuned = LassoCV(alphas=4, eps=0.1, cv=2).fit(X, np.c_[y, -2 * y])
    assert "descend_lasso" in calls
    alone = linear_model.Lasso(tuned.alpha_[0], tol=1e-11, max_iter=10**4).fit(X, y)
    np.testing.assert_allclose(tuned.coef_, [alone.coef_, -2 * alone.coef_], atol=1e-7)
