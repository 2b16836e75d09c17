import numpy as np
import pytest
import torch

import deepadmm as da
from tests import reference

THRESHOLDS, MUS = [0.05, 0.01, 0.002], [1.3, 0.7, 0.4]


def uneven(dictionary):
    with torch.no_grad():
        dictionary.weight.mul_(0.5 + torch.rand_like(dictionary.weight))
    return dictionary.double()


def stack(kind, layers):
    """Dictionaries whose atoms have unequal norms, and the shape of one signal."""
    if kind == "dense":
        sizes = [(6, 9), (9, 7), (7, 8)]
        return [uneven(da.DenseDictionary(*size)) for size in sizes[:layers]], (6,)
    dictionaries = [
        da.ConvDictionary(1, 16, (3, 4), stride=2),
        da.ConvDictionary(16, 3, (2, 2)),
        da.DenseDictionary(3 * 2 * 3, 5),
    ]
    return [uneven(dictionary) for dictionary in dictionaries[:layers]], (1, 4, 6)


def masked(shape, hide):
    mask = torch.rand(shape) > 0.3
    if not hide:
        return None, None, np.ones(mask.numel(), bool)
    seen = mask.flatten().numpy()
    return da.measurements.Mask(mask), np.eye(len(seen))[seen], seen


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.8])
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "shrinkage"), [("dense", "soft"), ("conv", "soft"), ("conv", "relu")]
)
def test_iterates_equal_the_dense_transcription(kind, shrinkage, layers, hide, alpha):
    dictionaries, shape = stack(kind, layers)
    b, mu = THRESHOLDS[:layers], MUS[:layers]
    net = da.ADMMNet(
        dictionaries,
        iterations=6,
        threshold=b,
        mu=mu,
        rho=0.8,
        relaxation=alpha,
        shrinkage=shrinkage,
    )
    signal = torch.randn(2, *shape, dtype=torch.float64)
    measurement, W, seen = masked(shape, hide)
    states = []
    net.stages[0].register_forward_hook(lambda module, inputs, state: states.append(state))
    with torch.no_grad():
        net(signal, measurement)

    matrices, s = reference.dense_layers(dictionaries, shape), signal[1].flatten().numpy()[seen]
    expected = reference.iterates(
        matrices, s, b=b, mu=mu, rho=0.8, alphas=[alpha] * 6, kind=shrinkage, W=W
    )
    for state, (z0, codes) in zip(states, expected, strict=True):
        for ours, theirs in zip([state.signal, *state.codes], [z0, *codes], strict=True):
            np.testing.assert_allclose(ours[1].flatten(), theirs, rtol=0, atol=1e-10)
    assert states[-1].codes[-1].any()


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("shrinkage", ["soft", "relu"])
@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_solve_reaches_the_optimum_of_cvxpy(kind, shrinkage, layers, hide):
    dictionaries, shape = stack(kind, layers)
    b, mu = THRESHOLDS[:layers], MUS[:layers]
    net = da.ADMMNet(dictionaries, threshold=b, mu=mu, shrinkage=shrinkage)
    signal = torch.randn(1, *shape, dtype=torch.float64)
    measurement, W, seen = masked(shape, hide)

    result = net.solve(signal, measurement, tol=1e-8, max_iterations=5000)

    matrices, s = reference.dense_layers(dictionaries, shape), signal.flatten().numpy()[seen]
    best = reference.optimum(matrices, s, b=b, mu=mu, kind=shrinkage, W=W)
    assert result.converged.all()
    assert result.objective.item() == pytest.approx(best, rel=1e-6)
