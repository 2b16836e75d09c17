"""``solve`` accepts a user's convex ``Penalty``, and certifies a gap if it has a conjugate."""

import cvxpy as cp
import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Mask
from tests.problems import network

pytestmark = pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")


def total(values):
    return values.flatten(1).sum(1)


def indicator(holds):
    return torch.where(holds.flatten(1).all(1), 0.0, torch.inf)


class ProxOnly(da.penalties.Penalty):
    def prox(self, v, threshold):
        return v.sgn() * (v.abs() - threshold).relu()


class WithValue(ProxOnly):
    def value(self, code, threshold):
        return total(threshold * code.abs())


class L1(WithValue):
    def conjugate(self, v, threshold):
        return indicator(v.abs() <= threshold)


class Tilted(da.penalties.Penalty):
    """``b (z²/2 − z)``, whose minimum is negative and lies at z = 1."""

    def prox(self, v, threshold):
        return (v + threshold) / (1 + threshold)

    def value(self, code, threshold):
        return total(threshold * (code.square() / 2 - code))

    def conjugate(self, v, threshold):
        return total((v + threshold).square() / (2 * threshold))


class Norms(da.penalties.Penalty):
    """The sum of the ℓ2 norms along the batch axis or the atom axis."""

    def __init__(self, axis):
        super().__init__()
        self.axis, self.couples_samples, self.couples_atoms = axis, axis == 0, axis == 1

    def prox(self, v, threshold):
        return v * (1 - threshold / v.norm(dim=self.axis, keepdim=True).clamp_min(1e-30)).relu()

    def value(self, code, threshold):
        norms = code.norm(dim=self.axis, keepdim=True).expand_as(code)
        return total(threshold * norms) / code.shape[self.axis]

    def conjugate(self, v, threshold):
        return indicator(v.norm(dim=self.axis, keepdim=True).expand_as(v) <= threshold)


def solved(net, shrinkage, *arguments, smooth=None, **keywords):
    other = da.ADMMNet(net.dictionaries, threshold=0.3, shrinkage=shrinkage, smooth=smooth)
    return other.solve(*arguments, **keywords)


@pytest.mark.parametrize("penalty", [ProxOnly, WithValue])
def test_without_a_conjugate_the_residuals_decide(penalty):
    net, signal = network("dense")
    found, wanted = (solved(net, each, signal, tol=1e-7) for each in (penalty(), "soft"))
    assert found.converged.all()
    assert found.gap.isinf().all()
    torch.testing.assert_close(found.codes, wanted.codes, atol=1e-4, rtol=0)
    objective = wanted.objective * (1 if penalty is WithValue else torch.nan)
    torch.testing.assert_close(found.objective, objective, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["none", "mask", "weights", "smooth"])
@pytest.mark.parametrize(
    ("kind", "shrinkage"), [("dense", [L1()]), ("conv", [L1(), L1()]), ("dense", ["soft", L1()])]
)
def test_the_gap_bounds_the_distance_to_the_built_in_optimum(kind, shrinkage, extra):
    net, signal = network(kind, len(shrinkage))
    keywords = {
        "none": {},
        "mask": {"measurement": Mask(torch.rand(signal.shape) < 0.7, weight=3.0)},
        "weights": {"weights": [0.5 + torch.rand(code.shape) for code in net.encode(signal)]},
        "smooth": {"smooth": 2.0},
    }[extra]
    best = solved(net, "soft", signal, tol=1e-8, **keywords).objective
    for limit in (1, 10):
        with pytest.warns(da.ConvergenceWarning):
            early = solved(net, shrinkage, signal, tol=0, max_iterations=limit, **keywords)
        assert (early.objective - early.gap <= best).all()
    result = solved(net.float(), shrinkage, signal, **keywords)
    assert (result.gap <= 1e-3 * result.objective).all()
    assert (result.objective - result.gap <= best).all()
    torch.testing.assert_close(result.objective.double(), best, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("penalty", "term"),
    [
        (Tilted(), lambda z: cp.sum_squares(z) / 2 - cp.sum(z)),
        (Norms(0), lambda z: cp.sum(cp.norm(z, 2, 0))),
        (Norms(1), lambda z: cp.sum(cp.norm(z, 2, 1))),
    ],
    ids=["negative", "samples", "atoms"],
)
def test_negative_and_coupled_penalties_reach_cvxpy(penalty, term):
    atoms = torch.randn(8, 16).double() * torch.logspace(-0.5, 0.5, 16)
    signals = torch.randn(4, 8).double() * torch.tensor([[1], [2], [4], [8]])
    net = da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], threshold=2.0, shrinkage=penalty)
    codes = cp.Variable((4, 16))
    misfit = cp.sum_squares(signals.numpy() - codes @ atoms.numpy().T)
    best = cp.Problem(cp.Minimize(misfit / 2 + 2 * term(codes))).solve()

    with pytest.warns(da.ConvergenceWarning):
        early = net.solve(signals, max_iterations=2)
    result = net.solve(signals, tol=1e-6)
    for each in (early, result):
        gap = each.gap[0] if penalty.couples_samples else each.gap.sum()
        assert each.objective.sum() - gap <= best + 1e-6 * abs(best)
    assert gap < 1e-3 * abs(best)
    assert result.objective.sum().item() == pytest.approx(best, rel=1e-5)


def test_a_penalty_that_is_unbounded_below_has_no_gap():
    class Linear(da.penalties.Penalty):
        def prox(self, v, threshold):
            return v - threshold

        def value(self, code, threshold):
            return total(threshold * code)

        def conjugate(self, v, threshold):
            return indicator(v == threshold)

    result = da.ADMMNet([da.DenseDictionary(8, 4)], shrinkage=Linear()).solve(torch.randn(2, 8))
    assert result.converged.all()
    assert result.gap.isinf().all()


def test_a_conjugate_of_the_wrong_shape_is_refused():
    class Entrywise(WithValue):
        def conjugate(self, v, threshold):
            return torch.zeros_like(v)

    net, signal = network("dense")
    with pytest.raises(ValueError, match=r"Entrywise\.conjugate must return one value"):
        solved(net, Entrywise(), signal)
