"""A ``TopKNet``, and learning one."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.estimators import DictionaryLearning
from tests.cuda.comparing import FLOAT64, in_precisions, moved
from tests.estimators.test_top_k import planted


@pytest.mark.parametrize("options", [{}, {"threshold": 0.8, "nonnegative": False}], ids=str)
def test_the_codes_and_gradients(options, compare):
    net = da.TopKNet([da.DenseDictionary(64, 256)], nonzeros=24, **options)
    compare.call(FLOAT64, net, torch.randn(32, 64))


@in_precisions()
def test_every_precision_fits_as_closely(precision, device, compare):
    """Rounding changes some supports, so only the error of the fit is compared."""
    net, rows = da.TopKNet([da.DenseDictionary(64, 256)], nonzeros=12), torch.randn(256, 64)
    expected = (net.freeze()(rows) - rows).norm()
    with device.running(), precision.autocast(device.type):
        net, rows = moved((net, rows), device.name, precision.dtype)
        coder = net.freeze()
        found = (coder.decode(coder.encode_sparse(rows)) - rows).norm().cpu()
    compare.close("error", found, expected, 0.01)
    compare.verify()


@pytest.mark.parametrize(
    "options",
    [{}, {"mean_nonzero_coefs": 2.5, "nested": True, "max_coherence": 0.6}],
    ids=["fixed", "nested"],
)
def test_learning_is_as_good_as_the_cpus(options, device, compare):
    X, *_ = planted(2048)

    def error(place):
        settings = {"n_nonzero_coefs": 4, "centre": True, "max_iter": 8, "tol": 0} | options
        fit = DictionaryLearning(40, random_state=0, device=place, **settings).fit(X)
        fit.partial_fit(X).mean_ += 0.01
        return np.linalg.norm(fit.inverse_transform(fit.transform(X)) - X)

    expected = error(None)
    with device.running():
        found = error(device.name)
    compare.close("error", np.asarray(found), np.asarray(expected), 0.1)
    compare.verify()
