import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import deepadmm as da
from deepadmm.consensus import ElasticNet, LeastSquares, Logistic, Loss, Penalty, solve
from tests.consensus.shards import SIZE, shard

pytestmark = pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")


def blocks(spread=1.0):
    return zip(*(shard(index, spread) for index in range(3)), strict=True)


@pytest.mark.parametrize("kind", [LeastSquares, Logistic])
@pytest.mark.parametrize("spread", [1.0, 1e3])
@pytest.mark.parametrize(
    ("l1", "l2", "positive"), [(3, 0, False), (0, 2, False), ([0] + [2] * (SIZE - 1), 1, True)]
)
def test_it_reaches_the_optimum_of_cvxpy(kind, spread, l1, l2, positive):
    X, y, labels = blocks(spread)
    units = np.vstack(X).std(0)
    scaled = cp.Variable(SIZE, nonneg=positive)
    x, predicted = cp.multiply(scaled, 1 / units), (np.vstack(X) / units) @ scaled
    loss = cp.sum_squares(predicted - np.hstack(y)) / 2
    if kind is Logistic:
        loss, y = cp.sum(cp.logistic(cp.multiply(1 - 2 * np.hstack(labels), predicted))), labels
    penalty = cp.sum(cp.multiply(np.array(l1), cp.abs(x))) + l2 / 2 * cp.sum_squares(x)
    optimum = cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL)

    result = solve(kind(X, y), ElasticNet(l1, l2, positive=positive))
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(result.x.numpy() * units, scaled.value, atol=1e-3)
    assert (result.x == 0).any() == bool(np.any(l1))


@pytest.mark.parametrize("rho", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("joined", [False, True])
def test_no_penalty_is_least_squares_from_any_rho(rho, joined):
    X, y, _ = blocks()
    whole = pd.DataFrame(np.vstack(X)), pd.Series(np.hstack(y))
    result = solve(LeastSquares(*whole) if joined else LeastSquares(X, y), rho=rho, tol=1e-8)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(*whole)[0], atol=1e-6)


def test_a_zero_answer_converges_and_float32_stays_float32():
    X, y, _ = blocks()
    result = solve(LeastSquares([block.astype("f4") for block in X], y), ElasticNet(1e6))
    assert result.x.dtype == torch.float32
    assert not result.x.any()


def test_integers_reversed_views_and_mixed_frames_are_float64():
    rng = np.random.default_rng(2)
    X, y = rng.integers(0, 2, (50, 5)), rng.normal(size=50)
    for given in ((X[::-1], y[::-1]), (pd.DataFrame(X).astype({0: bool}), y)):
        np.testing.assert_allclose(solve(LeastSquares(*given)).x, np.linalg.lstsq(X, y)[0], 1e-4)


def test_a_users_loss_and_penalty_work():
    points = torch.randn(7, 4, dtype=torch.float64) + 3

    class Distance(Loss):
        def prox(self, target, step):
            return points + da.prox.soft(target - points, step)

    class Ball(Penalty):
        def prox(self, target, step):
            return target / target.norm().clamp_min(1)

    torch.testing.assert_close(solve(Distance(7, 4), tol=1e-9).x, points.median(0).values)
    means = LeastSquares(torch.eye(4, dtype=torch.float64).expand(7, 4, 4), points)
    torch.testing.assert_close(
        solve(means, Ball(), tol=1e-9).x, points.sum(0) / points.sum(0).norm()
    )


def test_it_warns_at_the_callers_line_when_it_runs_out_of_iterations():
    with pytest.warns(da.ConvergenceWarning, match="Raise max_iterations") as caught:
        assert not solve(LeastSquares(*list(blocks())[:2]), max_iterations=2).converged
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda X, y: LeastSquares([X, X[:, 1:]], [y, y]), "block 1"),
        (lambda X, y: LeastSquares(X * np.nan, y), "X contains NaN"),
        (lambda X, y: Logistic(X, y), "labels"),
        (lambda X, y: Logistic(X, np.arange(len(y)) % 3 - 1), "labels"),
        (lambda X, y: LeastSquares(X, 1j * y), "y must be real"),
        (lambda X, y: ElasticNet(-1), "l1"),
        (lambda X, y: solve(LeastSquares(X, y), ElasticNet([1, 2])), "l1 must be one number or 12"),
        (lambda X, y: solve(LeastSquares(X, y), rho=0), "rho"),
        (lambda X, y: solve(LeastSquares(X, y), distributed=True), "init_process_group"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(*shard(0)[:2])


def test_reversed_views_are_read_as_their_copies():
    random = np.random.default_rng(0)
    views = [np.flip(random.random(shape)) for shape in ((2, 20, 4), (2, 20), 4, 4)]
    found, expected = (
        solve(LeastSquares(X, y), ElasticNet(l1, l2)).x
        for X, y, l1, l2 in (views, [view.copy() for view in views])
    )
    assert expected.any()
    assert torch.equal(found, expected)
