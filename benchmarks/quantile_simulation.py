"""Recover a true rank-3 part and one sparse effect for each response, under three noise models.

    python -m benchmarks.quantile_simulation [--replicates 10] [--results FILE.csv]

With ``--results``, each fit is saved when it ends, and a second run does only the missing fits.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

from deepadmm.estimators import RegionalQuantileRegressor

RANK, EFFECT, FACTOR_SIZE, CORRELATION = 3, 2.0, 0.3, 0.5
LEVELS = np.array([0.4, 0.5, 0.6])
TEST_ROWS = 1000
NOISES = {"normal": stats.norm(), "t3": stats.t(3), "location-scale": stats.norm()}
METHODS = {
    "scad": {},
    "adaptive": {"penalty": "adaptive"},
    "plain": {"penalty": "plain"},
    "scad, bic": {"criterion": "bic"},
    "separate lassos": None,
}
LASSO_ALPHAS = np.geomspace(0.032, 0.001, 9)


class Sample(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    support: np.ndarray
    test_X: np.ndarray
    test_quantiles: np.ndarray  # the true quantiles, (levels, rows, m)


def simulate(noise, seed, n=400, p=100, m=10):
    """Draw a sample. The predictors are uniform, so that a scale linear in one stays positive."""
    rng = np.random.default_rng([seed, list(NOISES).index(noise)])
    correlation = CORRELATION ** np.abs(np.subtract.outer(range(p), range(p)))
    normal = rng.normal(size=(n + TEST_ROWS, p)) @ np.linalg.cholesky(correlation).T
    X = np.sqrt(12) * (stats.norm.cdf(normal) - 0.5)
    coef = FACTOR_SIZE * rng.normal(size=(p, RANK)) @ rng.normal(size=(RANK, m)) / np.sqrt(RANK)
    drivers = rng.choice(p, m, replace=False)
    support = np.arange(p)[:, None] == drivers
    centre = X @ (coef + support * EFFECT * rng.choice([-1, 1], m))
    scale = 1 + 0.5 * X[:, drivers] * (noise == "location-scale")
    Y = centre[:n] + scale[:n] * NOISES[noise].rvs((n, m), random_state=rng)
    quantiles = centre[n:] + scale[n:] * NOISES[noise].ppf(LEVELS)[:, None, None]
    return Sample(X[:n], Y, support, X[n:], quantiles)


def joint_fit(sample, settings):
    model = RegionalQuantileRegressor(verbose=False, **settings).fit(sample.X, sample.Y)
    error = np.abs(model.predict(sample.test_X, LEVELS) - sample.test_quantiles).mean()
    return model.rank_, model.support_, error, model.converged_


def separate_fits(sample):
    """Fit a quantile lasso for each response and level, choosing alpha by the true test quantiles.

    No real tuning can do better on this grid. Without a low-rank part the responses do not
    interact, so one call fits them all.
    """
    responses = np.arange(sample.Y.shape[1])
    support, errors, converged = np.zeros_like(sample.support), [], True
    for level, truth in zip(LEVELS, sample.test_quantiles, strict=True):
        path = [
            RegionalQuantileRegressor(
                level, penalty="plain", alpha_rank=np.inf, alpha_group=alpha
            ).fit(sample.X, sample.Y)
            for alpha in LASSO_ALPHAS
        ]
        gaps = np.array([np.abs(fit.predict(sample.test_X, level) - truth).mean(0) for fit in path])
        support |= np.array([fit.support_.T for fit in path])[gaps.argmin(0), responses].T
        errors.append(gaps.min(0).mean())
        converged &= all(fit.converged_ for fit in path)
    return np.nan, support, np.mean(errors), converged


def measure(noise, seed, method):
    sample, settings = simulate(noise, seed), METHODS[method]
    rank, support, error, converged = (
        separate_fits(sample) if settings is None else joint_fit(sample, settings)
    )
    return {
        "noise": noise,
        "seed": seed,
        "method": method,
        "rank": rank,
        "true": (support & sample.support).sum(),
        "false": (support & ~sample.support).sum(),
        "exact": rank == RANK and (support == sample.support).all(),
        "error": error,
        "converged": converged,
    }


def print_table(results):
    print(
        "| noise | method | rank | true positives | false positives | exact | error | converged |"
    )
    print("|---" * 8 + "|")
    for noise, method in product(NOISES, METHODS):
        rows = results[(results.noise == noise) & (results.method == method)]
        rank = f"{rows['rank'].mean():.1f}".replace("nan", "–")
        print(
            f"| {noise} | {method} | {rank} | {rows.true.mean():.1f} | {rows.false.mean():.1f} "
            f"| {rows.exact.sum()}/{len(rows)} | {rows.error.mean():.3f} ± {rows.error.std():.3f} "
            f"| {rows.converged.sum()}/{len(rows)} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--results", type=Path, help="a CSV file that keeps the finished fits")
    arguments = parser.parse_args()
    path = arguments.results
    rows = pd.read_csv(path).to_dict("records") if path and path.exists() else []
    done = {(row["seed"], row["noise"], row["method"]) for row in rows}
    jobs = [job for job in product(range(arguments.replicates), NOISES, METHODS) if job not in done]
    for seed, noise, method in tqdm(jobs, disable=None):
        rows.append(measure(noise, seed, method))
        if path:
            pd.DataFrame(rows[-1:]).to_csv(path, mode="a", header=not path.exists(), index=False)
    print_table(pd.DataFrame(rows).query("seed < @arguments.replicates"))


if __name__ == "__main__":
    main()
