"""The shortcuts of a dense layer's ``solve``: rounded products, and descents on a working set."""

import cvxpy as cp
import pytest
import torch

import deepadmm as da
from deepadmm.backends.native import base, matrix
from tests.backends.native.test_against_layers import through_modules

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
KINDS = ["soft", "relu", "elastic", "free", "tall", "coherent", "double"]
MU, L2 = 1.5, 0.2


def problem(kind):
    """Return the network, the signals, the matrix and the thresholds. No size fills a vector."""
    torch.manual_seed(KINDS.index(kind))
    size, count = {"tall": (70, 45), "relu": (35, 70)}.get(kind, (35, 113))
    atoms = torch.randn(size, count, dtype=torch.float64 if kind == "double" else torch.float32)
    if kind == "coherent":
        atoms = atoms.cumsum(0)
        atoms[:, 1] = atoms[:, 0]
    atoms *= (0.5 + torch.rand(count)) / atoms.norm(dim=0)
    atoms[:, 7] = 0
    bounds = 0.1 + 0.1 * torch.rand(count)
    if kind == "free":
        bounds[:2] = 0
    signals = (torch.randn(13, count) * (torch.rand(13, count) < 0.1)).to(atoms) @ atoms.T
    signals += 0.02 * torch.randn_like(signals)
    signals[5] = 0
    shrinkage = {"relu": "relu", "elastic": da.penalties.ElasticNet(L2)}.get(kind, "soft")
    dictionary = da.DenseDictionary.from_tensor(atoms)
    net = da.ADMMNet([dictionary], threshold=bounds, mu=MU, shrinkage=shrinkage)
    return net, signals, atoms, bounds


def objective(kind, signals, atoms, bounds, codes):
    signals, atoms, bounds, codes = (each.double() for each in (signals, atoms, bounds, codes))
    ridge = L2 / 2 * codes.square().sum(1) if kind == "elastic" else 0
    return MU / 2 * (signals - codes @ atoms.T).square().sum(1) + codes.abs() @ bounds + ridge


def minimisers(kind, signals, atoms, bounds):
    codes = cp.Variable((len(signals), len(bounds)), nonneg=kind == "relu")
    total = MU / 2 * cp.sum_squares(signals.numpy() - codes @ atoms.numpy().T)
    total += cp.sum(cp.abs(codes) @ bounds.numpy())
    total += L2 / 2 * cp.sum_squares(codes) if kind == "elastic" else 0
    cp.Problem(cp.Minimize(total)).solve(solver=cp.CLARABEL)
    return torch.from_numpy(codes.value)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_iteration_has_a_true_objective_and_gap(kind, build, always_native):
    net, *data = problem(kind)
    best = objective(kind, *data, minimisers(kind, *data))
    for limit in (4, 6, 7, 11, 16, 17, 18, 21, 22, 5000):
        result = net.solve(data[0], max_iterations=limit)
        value = objective(kind, *data, result.codes[0])
        torch.testing.assert_close(result.objective.double(), value, atol=1e-6, rtol=1e-5)
        assert (value - best <= result.gap + 2e-6 * best + 1e-7).all()
    assert result.converged.all()
    assert result.iterations <= 30
    assert (result.gap <= 1e-3 * result.objective).all()
    assert kind != "relu" or (result.codes[0] >= 0).all()


@pytest.mark.parametrize("kind", ["soft", "elastic", "double"])
@pytest.mark.parametrize("limit", [17, 5000])
def test_the_residuals_are_those_of_the_modules_next_step(kind, limit, build, always_native):
    net, signals, *_ = problem(kind)
    result = net.solve(signals, max_iterations=limit)
    with through_modules(net):
        step = net.solve(signals, state=result.state, max_iterations=1, balance=False).history
    within = {"atol": 1e-12 if kind == "double" else 3e-6, "rtol": 1e-2}
    for name in ("primal_residual", "dual_residual"):
        found, expected = (getattr(each, name)[-1] for each in (result.history, step))
        torch.testing.assert_close(found, expected, **within)


def test_a_descent_brings_its_own_bound(build, always_native, calls):
    net, signals, *_ = problem("soft")
    assert net.solve(signals[:5].repeat(2, 1)).converged.all()
    assert "find_overshoot" not in calls


@pytest.mark.parametrize("kind", ["soft", "tall"])
def test_rounded_steps_stay_near_the_modules(kind, build, always_native):
    net, signals, *_ = problem(kind)
    (found,) = net.solve(signals, max_iterations=4).codes
    with through_modules(net):
        (expected,) = net.solve(signals, max_iterations=4).codes
    assert (found - expected).norm() < 0.02 * expected.norm()


def test_a_full_step_forgets_the_rounding_of_earlier_ones(build, always_native, monkeypatch):
    coders, unload = [], matrix.MatrixCoder.unload
    monkeypatch.setattr(matrix.MatrixCoder, "unload", lambda c: coders.append(c) or unload(c))
    torch.manual_seed(0)  # the codes have too many nonzeros for a descent
    net = da.ADMMNet(
        [da.DenseDictionary(20, 200)], threshold=0.01, shrinkage=da.penalties.ElasticNet(5.0)
    )
    signals = torch.randn(13, 20)
    assert (net.solve(signals, max_iterations=17).codes[0].count_nonzero(1) > 64).all()
    _, u, _, tracked = map(torch.from_numpy, coders[0].state)
    expected = coders[0].layers[0].operator.synthesise(u)
    assert (tracked - expected).norm() < 1e-5 * expected.norm()
    assert net.solve(signals).converged.all()


def test_a_working_set_that_overflows_still_makes_progress(build, always_native):
    torch.manual_seed(0)  # the nonzeros straddle the working set's limit of 64
    net = da.ADMMNet(
        [da.DenseDictionary(20, 200)], threshold=0.4, shrinkage=da.penalties.ElasticNet(1.0)
    )
    result = net.solve(1.3 * torch.randn(60, 20))
    counts = result.codes[0].count_nonzero(1)
    assert counts.min() < 58 < 64 < counts.max()
    assert result.converged.all()
    assert result.iterations <= 50


def test_admm_finishes_what_the_descents_leave(build, always_native, monkeypatch):
    monkeypatch.setattr(matrix, "_LAST_DESCENT", 10)
    monkeypatch.setattr(matrix, "_LATE_DESCENT", 8)
    net, *data = problem("soft")
    result = net.solve(data[0])
    assert result.converged.all()
    assert result.iterations > 30
    best = objective("soft", *data, minimisers("soft", *data))
    torch.testing.assert_close(result.objective.double(), best, atol=1e-6, rtol=1e-4)


def test_threads_and_shorter_calls_change_no_bit_of_a_descent(build, always_native, monkeypatch):
    (net, signals, *_), options, results = problem("soft"), base.library.Options, []
    for threads, work in ((1, 2**34), (3, 2**34), (2, 1)):
        monkeypatch.setattr(
            base.library, "Options", lambda batch, _, *rest, n=threads: options(batch, n, *rest)
        )
        monkeypatch.setattr(base, "_WORK_PER_CALL", work)
        result = net.solve(signals)
        results.append([*result.state.variables(), result.objective, result.gap])
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], atol=0, rtol=0)


@pytest.mark.parametrize(
    ("atoms", "batch", "settings", "reason"),
    [
        (16_400, 2, {}, "513 KiB, and the limit is 512 KiB for fewer than 3 samples"),
        (270_000, 3, {}, "8,438 KiB, and the limit is 8,192 KiB"),
        (16, 3, {"shrinkage": da.penalties.Group(4)}, "dense layer with a Group or Joint"),
        (16, 3, {"smooth": 1.0}, "dense layer with a smooth part"),
    ],
)
def test_a_refusal_names_the_limit(atoms, batch, settings, reason, build):
    net = da.ADMMNet([da.DenseDictionary(8, atoms)], **settings)
    with da.backends.use("native"), pytest.raises(ValueError, match=reason):
        net.solve(torch.randn(batch, 8))
