"""Time ``FantopePCA`` against CVXPY at p = 50, and alone at p = 2,000.

python -m benchmarks.fantope

The data has two components on ten variables each, in unit noise. SCS is CVXPY's fastest solver
here. It and deepadmm each get the loosest tolerance that comes within 1e-4 of Clarabel's optimum.
"""

import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.measure import header, row, seconds
from deepadmm.estimators import FantopePCA

RANK = 2
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def planted(n: int, p: int, seed: int) -> np.ndarray:
    random, loadings = np.random.default_rng(seed), np.zeros((RANK, p))
    loadings[0, :10] = loadings[1, 10:20] = 10**-0.5
    return random.normal(size=(n, RANK)) * [4, 3] @ loadings + random.normal(size=(n, p))


def by_cvxpy(X: np.ndarray, alpha: float, **solver: object) -> float:
    covariance = np.cov(X.T, bias=True)
    P = cp.Variable(covariance.shape, symmetric=True)
    fantope = [P >> 0, np.eye(len(covariance)) - P >> 0, cp.trace(P) == RANK]
    value = cp.sum(cp.multiply(covariance, P)) - alpha * cp.sum(cp.abs(P))
    return cp.Problem(cp.Maximize(value), fantope).solve(**solver)


def by_deepadmm(X: np.ndarray, alpha: float, **settings: float) -> float:
    return FantopePCA(RANK, alpha=alpha, **settings).fit(X).objective_


def beside_cvxpy(alpha: float, seed: int) -> list[float]:
    X, start = planted(100, 50, seed), time.perf_counter()
    optimum = by_cvxpy(X, alpha, solver=cp.CLARABEL)
    clarabel = time.perf_counter() - start
    ours = [partial(by_deepadmm, X, alpha, tol=tol) for tol in TOLERANCES]
    scs = [partial(by_cvxpy, X, alpha, solver=cp.SCS, eps=tol) for tol in TOLERANCES]
    loosest = [next(f for f in tries if abs(f() / optimum - 1) <= 1e-4) for tries in (ours, scs)]
    return [seconds(partial(by_deepadmm, X, alpha)), *map(seconds, loosest), clarabel]


def main() -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    header("alpha", "default tol, s", "deepadmm, s", "SCS, s", "Clarabel, s", "× SCS", "× Clarabel")
    for alpha in (0.1, 0.3, 0.6):
        figures = np.mean([beside_cvxpy(alpha, seed) for seed in range(2)], axis=0).tolist()
        row(alpha, *figures, figures[2] / figures[1], figures[3] / figures[1])

    header("alpha at p = 2,000, n = 200", "iterations", "seconds", "true, of 20", "false")
    for alpha in (0.6, 0.3, 0.1, 0.05, 0.02):
        X, start = planted(200, 2000, 1), time.perf_counter()
        model = FantopePCA(RANK, alpha=alpha).fit(X)
        found = model.support_[:20].sum(), model.support_[20:].sum()
        row(alpha, model.n_iter_, time.perf_counter() - start, *found)


if __name__ == "__main__":
    main()
