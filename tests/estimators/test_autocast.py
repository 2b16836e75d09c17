"""A caller's autocast changes no fit. tests/cuda checks the same for TF32."""

import numpy as np
import pytest
import torch

from deepadmm import consensus
from deepadmm.estimators import DictionaryLearning, FantopePCA, RegionalQuantileRegressor

X = np.random.default_rng(0).normal(size=(60, 12)).astype(np.float32)
Y = X[:, :2] + X[:, 2:4]
ALPHAS = {"alpha_rank": 0.05, "alpha_group": 0.02}


def atoms(signals, **settings):
    learner = DictionaryLearning(6, max_iter=4, tol=0, random_state=0, **settings)
    return learner.fit(signals).partial_fit(signals).inverse_transform(learner.transform(signals))


FITS = {
    "dense": lambda: atoms(X),
    "filters": lambda: atoms(X.reshape(2, 1, -1), kernel_size=(8,)),
    "pca": lambda: FantopePCA().fit(X).projection_,
    "quantile": lambda: RegionalQuantileRegressor(**ALPHAS).fit(X, Y).residuals_,
    "consensus": lambda: consensus.solve(consensus.LeastSquares(X, Y[:, 0]), tol=1e-4).x,
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_the_same_under_autocast(name):
    with torch.autocast("cpu", torch.bfloat16):
        found = FITS[name]()
    np.testing.assert_array_equal(found, FITS[name]())
