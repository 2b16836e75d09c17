"""The estimators, consensus problems and proximal operators."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm import consensus
from deepadmm.estimators import (
    DictionaryLearning,
    FantopePCA,
    Lasso,
    LassoCV,
    RegionalQuantileRegressor,
)
from deepadmm.utils.tensors import without_tf32
from tests.cuda.comparing import BFLOAT16, FLOAT16, FLOAT32, FLOAT64, in_precisions, moved
from tests.cuda.problems import photographs

# An estimator chooses its own dtype, so the caller's autocast must change nothing.
under_any_autocast = in_precisions(FLOAT32, FLOAT16, BFLOAT16)


def table(rows, columns, targets):
    """Correlated predictors, of which six explain each target."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns))
    X[:, :6] += 1.5 * random.normal(size=(rows, 1))
    X[:, 6:12] += random.normal(size=(rows, 1))
    return X, X[:, 3:9] @ random.normal(size=(6, targets)) + random.normal(size=(rows, targets))


# Each tolerance is ten times the estimator's own ``tol``, since the two
# devices may stop an iteration apart. A lasso uses the device only if it has many targets.
TABLE_ESTIMATORS = {
    "lasso": (lambda: Lasso(0.1), (60, 120, 64), ["coef_", "intercept_"]),
    "positive-lasso": (lambda: Lasso(0.05, positive=True), (200, 40, 48), ["coef_"]),
    "lasso-cv": (lambda: LassoCV(alphas=5, cv=2), (80, 30, 32), ["coef_", "alpha_"]),
    "pca": (lambda: FantopePCA(2, alpha=0.3), (300, 80, 1), ["projection_", "objective_"]),
    "quantile": (
        lambda: RegionalQuantileRegressor(alpha_rank=0.05, alpha_group=0.02, penalty="plain"),
        (150, 16, 4),
        ["residuals_", "objective_"],
    ),
}


@under_any_autocast
@pytest.mark.parametrize("name", TABLE_ESTIMATORS)
def test_each_estimator_of_tables(name, precision, device, compare):
    make, shape, attributes = TABLE_ESTIMATORS[name]
    expected = make().fit(*table(*shape))
    with device.running(), precision.autocast(device.type):
        found = make().set_params(device=device.name).fit(*table(*shape))
    assert np.all(found.converged_)
    for attribute in attributes:
        values = (np.asarray(getattr(each, attribute)) for each in (found, expected))
        compare.close(attribute, *values, 10 * expected.tol)
    compare.verify()


def details(missing=0.0):
    images = photographs(2, 1, 40)
    images = (images - da.imaging.local_mean(images)).numpy()
    return np.where(np.random.default_rng(0).random(images.shape) < missing, np.nan, images)


FILTERS = {"n_components": 16, "alpha": 0.05, "kernel_size": (6, 6)}
LEARNERS = {
    "dense": ({"n_components": 48, "alpha": 0.05}, lambda: details().reshape(-1, 20)),
    "filters": (FILTERS, details),
    "strided-with-gaps": (FILTERS | {"stride": 2}, lambda: details(0.2)),
    "two-layers": (
        {"n_components": [8, 8], "alpha": [0.03, 0.01], "kernel_size": [(4, 4), (2, 2)]},
        lambda: details()[:2, :, :24, :24],
    ),
}


def learned(name, method, place):
    settings, signals = LEARNERS[name]
    learner = DictionaryLearning(**settings, max_iter=8, tol=0, random_state=0, device=place)
    return getattr(learner, method)(signals())


def objective(learner, signals):
    """The objective of the learned atoms, as the CPU finds it in float64."""
    signals = torch.from_numpy(signals).double()
    known = ~signals.isnan()
    mask = None if known.all() else da.measurements.Mask(known)
    network = moved(learner.network_, "cpu", torch.float64)
    return network.solve(signals.nan_to_num(), mask, tol=1e-3).objective.sum()


@pytest.mark.parametrize("name", LEARNERS)
def test_dictionary_learning_is_as_good_as_the_cpus(name, device, compare):
    """The problem is not convex, and the CPU takes other steps, so the atoms may differ."""
    signals, expected = LEARNERS[name][1](), learned(name, "fit", None)
    with device.running():
        found = learned(name, "fit", device.name)
        reached = objective(found, signals)
        fit = found.inverse_transform(found.transform(signals[:1]))
        found.network_.cpu()
    compare.close("objective", reached, objective(expected, signals), 0.05)
    compare.close("fit", fit, found.inverse_transform(found.transform(signals[:1])), 0.03)
    compare.verify()


@under_any_autocast
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("name", ["dense", "filters"])
def test_dictionary_learning_does_not_round(name, method, precision, device, compare):
    """Its line search compares differences that are smaller than the rounding of TF32."""
    with device.running():
        with without_tf32():
            expected = learned(name, method, device.name)
        with precision.autocast(device.type):
            found = learned(name, method, device.name)
    tolerance = 0 if device.is_deterministic else 1e-3
    compare.close("atoms", found.components_, expected.components_, tolerance)
    compare.verify()


@in_precisions()
@pytest.mark.parametrize("kind", [consensus.LeastSquares, consensus.Logistic])
def test_consensus(kind, precision, device, compare):
    X, y = (torch.from_numpy(each).float() for each in table(2000, 50, 1))
    y = y[:, 0] if kind is consensus.LeastSquares else (y[:, 0] > 0).float()
    blocks, penalty = (X.chunk(4), y.chunk(4)), consensus.ElasticNet(20.0, 1.0)
    expected = consensus.solve(kind(*moved(blocks, "cpu", torch.float64)), penalty)
    with device.running(), precision.autocast(device.type):
        found = consensus.solve(kind(*moved(blocks, device.name, precision.dtype)), penalty)
    assert found.converged
    # The residuals are within 1e-5, and the condition number is under 100.
    compare.close("x", found.x, expected.x, 1e-3)
    compare.close("objective", found.objective, expected.objective, 1e-4)
    compare.verify()


PROXIMAL_OPERATORS = {
    "group": lambda matrix: da.prox.group(matrix, 8.0),
    "singular_value": lambda matrix: da.prox.singular_value(matrix, 5.0),
    "quantile": lambda matrix: da.prox.quantile(matrix, 1.0, 0.3),
    "fantope": lambda matrix: da.prox.fantope((matrix + matrix.mT) / 20, 5),
}


@in_precisions(FLOAT64, FLOAT32)
@pytest.mark.parametrize("name", PROXIMAL_OPERATORS)
def test_each_proximal_operator(name, precision, device, compare):
    matrix, operator = torch.randn(96, 96), PROXIMAL_OPERATORS[name]
    with device.running():
        found = operator(moved(matrix, device.name, precision.dtype))
    compare.close("result", found, operator(matrix.double()), precision.output_tolerance)
    compare.verify()
