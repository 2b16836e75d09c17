"""Measure the held-out check loss on the yeast cell-cycle data from the R package spls.

    python -m benchmarks.quantile_yeast yeast.csv

The responses are the columns alpha* (Spellman et al. 1998), and the predictors are the other
columns (Lee et al. 2002). A random fifth of the genes is held out; all tuning uses the rest.
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold

from deepadmm.estimators import RegionalQuantileRegressor
from deepadmm.io.tables.frames import read_table, select_columns

LEVELS = np.array([0.4, 0.5, 0.6])
LASSO_ALPHAS = np.geomspace(0.12, 0.015, 7)
METHODS = {
    "scad": {},
    "adaptive": {"penalty": "adaptive"},
    "plain, standardised": {"penalty": "plain", "standardize": True},
    "scad, bic": {"criterion": "bic"},
}


def check_loss(Y, predicted):
    """Return the check loss (rows, m), averaged over the levels."""
    errors = Y - predicted
    return (errors * (LEVELS[:, None, None] - (errors < 0))).mean(0)


def lassos(X, Y, alpha):
    """Return one fit for each level. Without a low-rank part, the responses do not interact."""
    settings = {"penalty": "plain", "alpha_rank": np.inf, "alpha_group": alpha, "standardize": True}
    return [RegionalQuantileRegressor(level, **settings).fit(X, Y) for level in LEVELS]


def predict(fits, X):
    return np.array([fit.predict(X, level) for fit, level in zip(fits, LEVELS, strict=True)])


def separate_fits(X, Y, test_X):
    """Choose an alpha for each response, with the same folds as the joint model, and predict."""
    losses = np.zeros((len(LASSO_ALPHAS), Y.shape[1]))
    for seen, unseen in KFold(5, shuffle=True, random_state=0).split(X):
        for row, alpha in zip(losses, LASSO_ALPHAS, strict=True):
            row += check_loss(Y[unseen], predict(lassos(X[seen], Y[seen], alpha), X[unseen])).sum(0)
    best = LASSO_ALPHAS[losses.argmin(0)]
    predicted, selected = np.empty((len(LEVELS), len(test_X), Y.shape[1])), 0
    for alpha in np.unique(best):
        fits = lassos(X, Y[:, best == alpha], alpha)
        predicted[..., best == alpha] = predict(fits, test_X)
        selected += np.any([fit.support_ for fit in fits], axis=0).sum()
    return predicted, selected


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="the seed of the split")
    arguments = parser.parse_args()
    table = read_table(arguments.table)
    targets = select_columns(table, ["alpha*"])
    X, Y = table.drop(columns=targets).to_numpy(), table[targets].to_numpy()
    order = np.random.default_rng(arguments.seed).permutation(len(X))
    train, test = np.split(order, [round(0.8 * len(X))])
    predicted, selected = separate_fits(X[train], Y[train], X[test])
    separate = check_loss(Y[test], predicted).mean(1)

    def report(name, predicted, rank, selected):
        losses = check_loss(Y[test], predicted).mean(1)
        gap = losses - separate
        versus = f"{gap.mean():+.4f} ± {gap.std(ddof=1) / np.sqrt(len(gap)):.4f}"
        print(f"| {name} | {rank} | {selected} | {losses.mean():.4f} | {versus} |", flush=True)

    print("| model | rank | pairs | check loss | against separate (± standard error) |")
    print("|---" * 5 + "|")
    report("intercept alone", np.quantile(Y[train], LEVELS, axis=0)[:, None], 0, 0)
    report("separate lassos", predicted, "–", selected)
    for name, settings in METHODS.items():
        model = RegionalQuantileRegressor(**settings).fit(X[train], Y[train])
        report(name, model.predict(X[test], LEVELS), model.rank_, len(model.selected_))


if __name__ == "__main__":
    main()
