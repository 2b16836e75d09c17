"""Choosing alpha by cross-validation over whole paths."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import KFold
from tqdm import tqdm

from deepadmm.estimators.lasso.regressor import Lasso


def held_out_error(
    model: Lasso, X: NDArray[Any], Y: NDArray[Any], alphas: NDArray[Any], folds: int
) -> NDArray[np.float64]:
    """The mean squared error on shuffled folds, for each of the falling ``alphas``."""
    if not 2 <= folds <= len(X):
        raise ValueError(f"cross-validation needs 2 to {len(X)} folds, one row each; got {folds}")
    total, splits = np.zeros(len(alphas)), KFold(folds, shuffle=True, random_state=0).split(X)
    for train, test in tqdm(splits, total=folds, unit="fold", leave=False, disable=None):
        path = model.path(X[train], Y[train], alphas=alphas)
        predicted = X[test] @ path.coef.mT + path.intercept[:, None]
        total += np.square(predicted - Y[test]).sum((1, 2))
    return total / Y.size
