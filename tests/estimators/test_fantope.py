import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from deepadmm.estimators import FantopePCA
from deepadmm.estimators.fantope import splitting

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def planted(n, p):
    """Two components, on columns 0 to 3 and 4 to 7, in unit noise."""
    rng, loadings = np.random.default_rng(0), np.zeros((2, p))
    loadings[0, :4], loadings[1, 4:8] = [0.5, -0.5, 0.5, 0.5], 0.5
    return rng.normal(size=(n, 2)) * [5, 4] @ loadings + rng.normal(size=(n, p)) + 3, loadings


def optimum(covariance, rank, alpha):
    P = cp.Variable(covariance.shape, symmetric=True)
    fantope = [P >> 0, np.eye(len(covariance)) - P >> 0, cp.trace(P) == rank]
    value = cp.trace(covariance @ P) - alpha * cp.sum(cp.abs(P))
    return cp.Problem(cp.Maximize(value), fantope).solve(cp.CLARABEL), P.value


@pytest.mark.slow
@parametrize_with_checks([FantopePCA()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("shape", [(100, 10), (12, 30)])
@pytest.mark.parametrize("spread", [1, 1e4])
def test_alpha_zero_is_pca(shape, spread):
    X = planted(*shape)[0] * np.geomspace(1, spread, shape[1])
    ours, theirs = FantopePCA(3, alpha=0).fit(X), PCA(3, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-8)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-7 * spread)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    scores = theirs.transform(X)
    np.testing.assert_allclose(*(m.inverse_transform(scores) for m in (ours, theirs)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "alpha"), [(1, 0.1), (2, 0.5), (3, 0.3), (3, 2.0), (2, 50.0)])
@pytest.mark.parametrize("spread", [1, 100])
def test_it_reaches_the_optimum_of_cvxpy(rank, alpha, spread):
    X = planted(40, 12)[0] * np.geomspace(spread, 1, 12)
    value, projection = optimum(np.cov(X.T, bias=True), rank, alpha)
    model = FantopePCA(rank, alpha=alpha, tol=1e-7).fit(X)
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(model.projection_, projection, atol=1e-3)
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(rank), atol=1e-12)
    assert FantopePCA(rank, alpha=alpha).fit(X).objective_ == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("rank", [1, 3, 9])
@pytest.mark.parametrize("alpha", [1e-3, 0.1, 10, 1e5])
def test_defaults_converge_on_raw_columns(rank, alpha):
    X = planted(60, 15)[0] * np.random.default_rng(1).permutation(np.geomspace(1e-4, 1e4, 15))
    assert np.trace(FantopePCA(rank, alpha=alpha).fit(X).projection_) == pytest.approx(rank, 1e-3)


def test_it_recovers_a_planted_support_from_fewer_rows_than_columns():
    X, loadings = planted(80, 200)
    model = FantopePCA(2, alpha=1.2).fit(X)
    np.testing.assert_array_equal(model.components_ != 0, loadings != 0)
    assert (np.abs((model.components_ * loadings).sum(1)) > 0.98).all()
    assert model.support_.nonzero()[0].tolist() == list(range(8))


def test_constant_columns_explain_nothing():
    assert not FantopePCA(alpha=0).fit(np.full((40, 6), 0.1)).explained_variance_ratio_.any()


def test_a_covariance_gives_the_model_of_its_data():
    X = planted(50, 12)[0]
    given = FantopePCA(alpha=0.5, covariance="precomputed").fit(np.cov(X.T, bias=True))
    scores = FantopePCA(alpha=0.5).fit_transform(X)
    np.testing.assert_allclose(given.transform(X - X.mean(0)), scores, atol=1e-8)


def test_a_rows_scores_do_not_depend_on_the_other_rows():
    X = planted(50, 12)[0]
    model = FantopePCA().fit(X)
    np.testing.assert_allclose(model.transform(X[:1]), model.transform(np.r_[X[:1], 1e6 * X])[:1])


def test_it_works_in_a_grid_search_on_a_data_frame():
    X, loadings = planted(60, 12)
    frame = pd.DataFrame(X).add_prefix("gene")
    pipeline = make_pipeline(FantopePCA().set_output(transform="pandas"), LinearRegression())
    search = GridSearchCV(pipeline, {"fantopepca__alpha": [100, 0.5]}).fit(frame, X @ loadings[1])
    assert search.best_params_ == {"fantopepca__alpha": 0.5}
    assert search.best_estimator_[0].transform(frame).columns[1] == "fantopepca1"


def test_it_warns_when_it_runs_out_of_iterations():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter "):
        assert not FantopePCA(max_iter=2).fit(planted(30, 12)[0]).converged_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 13}, "n_components"),
        ({"alpha": -1}, "alpha"),
        ({"covariance": "given"}, "covariance must be None"),
        ({"covariance": "precomputed"}, "symmetric"),
    ],
)
def test_a_bad_argument_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        FantopePCA(**settings).fit(planted(12, 12)[0])


@pytest.mark.parametrize(("signal", "alpha"), [(True, 0), (True, 0.1), (False, 0.05)])
def test_leading_eigenvectors_give_the_answer_of_all_of_them(signal, alpha, monkeypatch):
    X = planted(60, 168)[0][:, :160] if signal else planted(60, 168)[0][:, 8:]
    real, sizes = torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or real(m))
    monkeypatch.setattr(splitting, "_MAX_SHARE", 0.3)
    quick = FantopePCA(alpha=alpha, tol=1e-3).fit(X)
    assert sizes.count(160) <= quick.n_iter_ / 10
    monkeypatch.setattr(splitting, "_MAX_SHARE", 0)
    full = FantopePCA(alpha=alpha, tol=1e-3).fit(X)
    assert quick.objective_ == pytest.approx(full.objective_, rel=1e-4)
    np.testing.assert_allclose(quick.projection_, full.projection_, atol=2e-3)


def test_an_eigenvector_orthogonal_to_the_block_is_found():
    first = torch.linspace(200, 1, 200, dtype=torch.float64).diag()
    tracker, second = splitting.LeadingSpectrum(first, 2), first.clone()
    second[150, 150] = 500
    assert tracker.project(second, 1e-9)[1][150].abs().max() < 1e-6
    assert not tracker.is_complete(second, 1e-6)
    assert tracker.project(second, 1e-9)[1][150].abs().max() == pytest.approx(1)
    tracker.project(second, 1e-9)
    assert tracker.is_partial
    assert tracker.is_complete(second, 1e-6)


def test_progress_shows_on_request(capsys):
    FantopePCA().fit(planted(30, 12)[0])
    assert not capsys.readouterr().err
    FantopePCA(verbose=True).fit(planted(30, 12)[0])
    assert "12 variables: iteration" in capsys.readouterr().err


def test_single_precision_reaches_the_answer_of_double(monkeypatch):
    X = planted(60, 160)[0]
    double = FantopePCA(alpha=0.2).fit(X)
    monkeypatch.setattr(splitting, "_MANY_VARIABLES", 100)
    single = FantopePCA(alpha=0.2).fit(X)
    assert single.objective_ == np.float32(single.objective_) != double.objective_
    assert single.objective_ == pytest.approx(double.objective_, rel=1e-4)
    np.testing.assert_allclose(single.components_, double.components_, atol=2e-3)
