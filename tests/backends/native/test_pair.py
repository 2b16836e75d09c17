"""Two convolutional layers in the kernel: its momentum, its gap, and its reasons for refusing."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from skimage import data

import deepadmm as da
from deepadmm.backends.native import pair

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")


def patches_of(values, side, stride=1):
    """Return a dictionary of 24 patches, drawn by their energy. They are coherent."""
    patches = F.unfold(values, side)[0].T
    drawn = F.normalize(patches[torch.multinomial(patches.square().sum(1), 24)])
    return da.ConvDictionary.from_tensor(drawn.reshape(24, -1, side, side), stride=stride)


def photograph_problem(stride, threshold, mu):
    torch.manual_seed(0)
    side = 32 * stride
    image = torch.from_numpy(data.camera()[100 : 100 + side, 200 : 200 + side] / 255)[None, None]
    detail = image - da.imaging.local_mean(image)
    first = patches_of(detail, 6, stride)
    (code,) = da.ADMMNet([first], threshold=threshold).solve(detail, max_iterations=40).codes
    second = patches_of(code, 3)
    return da.ADMMNet(
        [first, second], threshold=[threshold, 3 * mu * threshold], mu=[1, mu]
    ), detail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stride", "threshold", "mu", "most"), [(2, 0.02, 0.5, 0.8), (1, 0.05, 0.05, 1.2)]
)
def test_momentum_saves_iterations_or_gives_way(
    stride, threshold, mu, most, build, always_native, monkeypatch
):
    net, signal = photograph_problem(stride, threshold, mu)
    found = net.solve(signal, tol=1e-5)
    monkeypatch.setattr(pair.PairCoder, "lengthens_steps", False)
    plain = net.solve(signal, tol=1e-5)
    assert "hands over" not in da.backends.explain(net.solve, signal)
    assert found.converged.all()
    assert found.iterations <= most * plain.iterations
    torch.testing.assert_close(found.objective, plain.objective, atol=0, rtol=1e-6)


def as_matrix(dictionary, shape):
    units = torch.eye(np.prod(shape), dtype=torch.float64).reshape(-1, *shape)
    return dictionary(units).flatten(1).T.detach().numpy()


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 2])
def test_every_iteration_has_a_true_objective_and_gap(stride, build, always_native, calls):
    torch.manual_seed(stride)
    first = torch.randn(5, 1, 6, dtype=torch.float64).cumsum(2) / 4
    second = torch.randn(4, 5, 3, dtype=torch.float64).cumsum(0) / 4
    layers = [
        da.ConvDictionary.from_tensor(first, stride=2),
        da.ConvDictionary.from_tensor(second, stride=stride),
    ]
    net = da.ADMMNet(layers, threshold=[0.2, 0.05], mu=[1.0, 0.5])
    signal = torch.randn(1, 1, 48, dtype=torch.float64)
    D, E = as_matrix(layers[0], (5, 24)), as_matrix(layers[1], (4, 24 // stride))
    z1, z2 = cp.Variable(D.shape[1]), cp.Variable(E.shape[1])
    misfit = cp.sum_squares(signal.flatten().numpy() - D @ z1) + cp.sum_squares(z1 - E @ z2) / 2
    total = misfit / 2 + 0.2 * cp.norm1(z1) + 0.05 * cp.norm1(z2)
    best = cp.Problem(cp.Minimize(total)).solve(solver=cp.CLARABEL)
    for limit in (1, 2, 11, 12, 13, 14, 21, 25, 5000):
        result = net.solve(signal, max_iterations=limit)
        z1.value, z2.value = (code.flatten().numpy() for code in result.codes)
        assert float(result.objective) == pytest.approx(total.value, rel=1e-6)
        assert total.value - best <= float(result.gap) + 1e-6 * best
    assert "make_pair_coder" in calls
    assert result.converged.all()
    assert z2.value.any()


@pytest.mark.parametrize(
    ("first", "second", "settings", "reason"),
    [
        ((1, 4, [3]), None, {}, "only if both have filters, and the second has none"),
        ((1, 4, [3]), (4, 4, [3]), {"smooth": 1.0}, "with a smooth part in the first"),
        (
            (1, 4, [3]),
            (4, 4, [3]),
            {"shrinkage": ["soft", da.penalties.ElasticNet(0.1)]},
            "with an ℓ2 term in the second",
        ),
        ((1, 4, [300]), (4, 4, [3]), {}, "in the first of two layers, it takes at most 256 taps"),
        (
            (1, 4, [3]),
            (4, 4, [401]),
            {},
            r"filters, \(401,\), are larger than the first code, \(400,\)",
        ),
        (
            (1, 32, [3]),
            (32, 4, [300]),
            {},
            "8,192 taps times channels in a second layer, not 9,600",
        ),
        ((1, 4, [3]), (4, 4, [3]), {"mu": [1.0, 3.0]}, "μ₂ is 3, and it takes at most 2,"),
    ],
)
def test_a_refusal_names_the_limit(first, second, settings, reason, build):
    deep = da.ConvDictionary(*second) if second else da.DenseDictionary(1600, 3)
    net = da.ADMMNet([da.ConvDictionary(*first), deep], **settings)
    with da.backends.use("native"), pytest.raises(ValueError, match=reason):
        net.solve(torch.randn(1, 1, 400))
