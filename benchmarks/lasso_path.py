"""Time ``Lasso.path`` against scikit-learn's ``lasso_path``, on one thread.

python -m benchmarks.lasso_path

Each path has 100 alphas, down to 1/1000 of the largest (1/100 for the sparse design). Accuracy is
the worst relative excess of the objective along the path. scikit-learn is timed at its default
tolerance, and at the loosest one that is accurate to 1e-6. Both get centred data in column-major
order. Neither fits an intercept, because ``lasso_path`` cannot.
"""

import time
import warnings
from functools import partial

import numpy as np
from scipy import sparse
from sklearn.linear_model import lasso_path
from threadpoolctl import threadpool_limits

from benchmarks.measure import header, row, seconds
from deepadmm.estimators import Lasso

ACCURACY = 1e-6
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
DESIGNS = [
    ("tall", 5000, 200),
    ("tall", 10_000, 1000),
    ("wide", 200, 5000),
    ("wide", 500, 2000),
    ("all correlated 0.8", 1000, 300),
    ("neighbours correlated 0.9", 500, 1000),
    ("sparse, 1% filled", 2000, 10_000),
]


def problem(name: str, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y, with 20 true coefficients and noise of a third of the signal's deviation."""
    random = np.random.default_rng(1)
    if name.startswith("sparse"):
        X = sparse.csc_matrix(sparse.random(n, p, density=0.01, random_state=random))
    else:
        X = random.normal(size=(n, p))
        if name.startswith("all"):
            X = 0.2**0.5 * X + 0.8**0.5 * random.normal(size=(n, 1))
        if name.startswith("neighbours"):
            for column in range(1, p):
                X[:, column] = 0.9 * X[:, column - 1] + 0.19**0.5 * X[:, column]
        X = np.asfortranarray(X - X.mean(0))
    signal = X[:, random.choice(p, 20, replace=False)] @ random.normal(size=20)
    y = signal + signal.std() / 3 * random.normal(size=n)
    return X, y - y.mean()


def compare(X: np.ndarray, y: np.ndarray) -> list[object]:
    eps = 1e-2 if sparse.issparse(X) else 1e-3
    alphas = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, eps, 100)
    ours = partial(Lasso(fit_intercept=False).path, X, y, alphas=alphas)
    theirs = partial(lasso_path, X, y, alphas=alphas, max_iter=100_000)

    def objective(coef: np.ndarray) -> np.ndarray:
        return np.mean((y[:, None] - X @ coef) ** 2, axis=0) / 2 + alphas * np.abs(coef).sum(0)

    least, excesses = objective(ours().coef.T), []
    for tol in TOLERANCES:
        start = time.perf_counter()
        coef = theirs(tol=tol)[1]
        accurate, ratios = time.perf_counter() - start, objective(coef) / least
        assert ratios.min() > 1 - 1e-10, "scikit-learn found a better fit"
        excesses.append(ratios.max() - 1)
        if excesses[-1] <= ACCURACY:
            break
    own, default = seconds(ours, repeats=5), seconds(theirs, repeats=5)
    accurate = default if len(excesses) == 1 else accurate
    return [1e3 * own, 1e3 * accurate, accurate / own, 1e3 * default, f"{excesses[0]:.0e}"]


def main() -> None:
    warnings.simplefilter("error", UserWarning)
    theirs = "scikit-learn to 1e-6, ms", "speed-up", "at its default, ms", "its excess there"
    header("design", "n × p", "deepadmm, ms", *theirs)
    with threadpool_limits(1):
        for name, n, p in DESIGNS:
            row(name, f"{n:,} × {p:,}", *compare(*problem(name, n, p)))


if __name__ == "__main__":
    main()
