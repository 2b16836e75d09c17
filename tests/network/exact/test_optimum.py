"""``converged`` means near the optimum, and ``gap`` bounds the distance, on any problem."""

import copy
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import lars_path

import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix
from deepadmm.network.exact import coder_splitting
from tests import reference
from tests.problems import network

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
PRECISIONS = [torch.float32, torch.float64]


class Case(NamedTuple):
    net: da.ADMMNet
    data: torch.Tensor
    measurement: da.measurements.Measurement | None
    shape: tuple
    scale: float


def random_case(seed, dtype):
    """Any scale, offset, threshold and weight, with or without a free constant atom."""
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    kind, has_free_atom = random.choice(["wide", "tall", "filters", "two"]), random.random() < 0.3
    scale, offset = 10.0 ** random.choice([0, -6, -3, 3, 6]), random.choice([0, 0, 1e2, 1e4])
    atoms = (
        torch.randn(6, 1, 3, 3)
        if kind == "filters"
        else torch.randn(8 if kind == "tall" else 32, 16)
    )
    atoms *= torch.logspace(-1, 0, len(atoms)).reshape(-1, *[1] * (atoms.ndim - 1))
    has_free_atom &= kind != "filters"  # one free filter alone could fit any signal
    if has_free_atom:
        atoms[0] = 1
    shape = (1, 5, 5) if kind == "filters" else (16,)
    layers = [
        da.ConvDictionary.from_tensor(atoms)
        if kind == "filters"
        else da.DenseDictionary.from_tensor(atoms.T)
    ]
    layers += [da.DenseDictionary(32, 20)] * int(kind == "two")
    level = scale * 10 ** random.uniform(-6, 0.3)
    thresholds = [torch.full([len(each.atoms())], level, dtype=torch.float64) for each in layers]
    thresholds[0][0] *= not has_free_atom
    net = da.ADMMNet(
        [layer.to(dtype) for layer in layers],
        threshold=thresholds,
        mu=[1, 10 ** random.uniform(-2, 2)][: len(layers)],
        shrinkage=random.choice(["soft", "soft", "relu"]),
    )
    signal, size = (scale * (torch.randn(1, *shape) + offset)).to(dtype), int(np.prod(shape))
    weight = [None, 1.0, 1e2, 1e4, 1e6][random.integers(5)]
    measurement = [
        None,
        Mask(torch.rand(shape) < 0.7, weight=weight),
        Matrix(torch.randn(size // 2, size) / size**0.5, weight=weight, signal_shape=shape),
        Blur(torch.rand(3, 3) / 4, weight=weight) if kind == "filters" else None,
    ][random.integers(4)]
    return Case(
        net, signal if measurement is None else measurement(signal), measurement, shape, scale
    )


def objectives_by_cvxpy(case, result):
    """Return the objective at the result's tensors, and the optimum."""
    stage, unit = case.net.stages[0], case.scale
    layers = reference.dense_layers(
        [copy.deepcopy(d).double() for d in case.net.dictionaries], case.shape
    )
    data = case.data.double().flatten().numpy() / unit

    def around(found):
        """CVXPY would lose digits to an offset, so its variable is the step from our answer."""
        move = cp.Variable(found.numel(), value=np.zeros(found.numel()))
        return found.double().flatten().numpy() / unit + move

    signal = around(result.signal)
    objective, constraints, below = 0, [], signal
    for (matrix, _), update, mu, found in zip(
        layers, stage.z_updates, stage.mu().tolist(), result.codes, strict=True
    ):
        code = around(found)
        bounds = np.repeat(update.threshold().tolist(), found[0, 0].numel()) / unit
        objective += mu / 2 * cp.sum_squares(below - matrix @ code) + bounds @ cp.abs(code)
        constraints, below = constraints + [code >= 0] * (update.shrinkage == "relu"), code
    seen = torch.eye(signal.size, dtype=torch.float64).reshape(-1, *case.shape)
    seen = (seen if case.measurement is None else case.measurement(seen)).flatten(1).T.numpy()
    if case.measurement is None or case.measurement.weight is None:
        constraints.append(seen @ signal == data)
    else:
        objective += case.measurement.weight / 2 * cp.sum_squares(seen @ signal - data)
    ours = objective.value  # as the unit, so that the solver's absolute tolerance is a relative one
    best = ours * cp.Problem(cp.Minimize(objective / ours), constraints).solve(solver=cp.CLARABEL)
    return ours * unit**2, best * unit**2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("seed", range(40))
def test_a_converged_sample_is_within_a_thousandth_of_cvxpy(seed, dtype):
    case = random_case(seed, dtype)
    result = case.net.solve(case.data, case.measurement)
    ours, best = objectives_by_cvxpy(case, result)
    assert result.objective.item() == pytest.approx(ours, rel=1e-4)
    assert ours - best <= result.gap.item() + 1e-4 * ours
    if result.converged:
        assert ours == pytest.approx(best, rel=1e-3)
        assert result.gap <= 1e-3 * result.objective
    else:
        assert "float32 cannot hold the solution" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_admm_without_polishing_is_accurate_or_not_converged(seed, monkeypatch):
    """Polishing is switched off, as it is for a large problem."""
    monkeypatch.setattr(coder_splitting, "_SLOWNESS_CHECKS", ())
    case = random_case(seed, PRECISIONS[seed % 2])
    result = case.net.solve(case.data, case.measurement, max_iterations=500)
    ours, best = objectives_by_cvxpy(case, result)
    assert ours - best <= result.gap.item() + 1e-4 * ours
    assert not result.converged or ours == pytest.approx(best, rel=1e-3)


def planted(dtype, count=6):
    atoms = da.DenseDictionary(32, 64).to_tensor().detach().to(dtype)
    return atoms, (torch.randn(count, 64) * (torch.rand(count, 64) < 0.08)).to(dtype) @ atoms.T


def dense(atoms, **arguments):
    return da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("threshold", [1.0, 1e-2, 1e-5])
@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_a_batch_reaches_the_objective_of_lars(scale, threshold, dtype):
    atoms, signals = planted(dtype)
    signals = signals + 0.01 * torch.randn_like(signals)
    result = dense(atoms, threshold=scale * threshold).solve(scale * signals)
    assert result.converged.all()
    assert result.codes[0].dtype == result.gap.dtype == result.history.rho.dtype == dtype
    matrix = atoms.double().numpy()
    for signal, found, gap in zip(
        signals.double().numpy(), result.objective, result.gap, strict=True
    ):
        code = (
            lars_path(matrix, 1e4 * signal, alpha_min=1e4 * threshold / 32, method="lasso")[2][
                :, -1
            ]
            / 1e4
        )
        best = np.sum((signal - matrix @ code) ** 2) / 2 + threshold * np.abs(code).sum()
        assert -1e-5 * best <= found.item() / scale**2 - best <= gap.item() / scale**2 + 1e-5 * best
        assert gap <= 1e-3 * found


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_free_atom_absorbs_an_offset(dtype):
    atoms, signals = planted(dtype)
    net = dense(torch.cat([atoms, torch.ones(32, 1)], 1), threshold=[0.05] * 64 + [0.0])
    shifted = signals + (1e3 if dtype == torch.float32 else 1e8)
    moved, plain = net.solve(shifted), net.solve(shifted - shifted.mean(1, keepdim=True))
    assert moved.converged.all()
    torch.testing.assert_close(moved.objective, plain.objective, rtol=1e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(
    ("threshold", "shrinkage"), [(0.0, "soft"), (0.0, "relu"), ([0.0] + [0.1] * 7, "soft")]
)
def test_an_optimum_of_zero_converges(threshold, shrinkage, hide, dtype):
    net = da.ADMMNet(
        [da.ConvDictionary(1, 8, (3, 3)).to(dtype)], threshold=threshold, shrinkage=shrinkage
    )
    signal = net.decode([torch.rand(1, 8, 6, 6, dtype=dtype)]).detach()
    result = net.solve(signal, Mask(torch.rand(6, 6) < 0.7) if hide else None, max_iterations=1000)
    assert result.converged.all()
    assert result.objective < 1e-9 * signal.square().sum()


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize("balance", [False, True])
def test_the_gap_bounds_the_error_at_every_iteration(balance, kind, layers, hide):
    net, signal = network(kind, layers, threshold=0.2)
    measurement = Mask(torch.rand(signal.shape) < 0.7, weight=3.0) if hide else None
    best = net.solve(signal, measurement, tol=1e-9)
    for limit in (1, 3, 10, 40):
        result = net.solve(signal, measurement, max_iterations=limit, balance=balance)
        assert (result.objective - result.gap <= best.objective).all()
    assert (result.gap < 0.5 * result.objective).all()
    assert (best.gap < 1e-5 * best.objective).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fourier", "jpeg", "complex"])
@pytest.mark.parametrize("hooked", [False, True])
def test_every_measurement_has_a_gap(name, hooked):
    net = da.ADMMNet([da.ConvDictionary(1, 4, (3, 3), complex=name == "complex")], threshold=0.3)
    signal, weight = torch.randn(2, 1, 8, 8), 1e4 if name == "fourier" else None
    measurement = (
        Jpeg(torch.ones(8, 8)) if name == "jpeg" else Fourier(torch.rand(8, 8) < 0.5, weight=weight)
    )
    data = measurement.quantise(signal) if name == "jpeg" else measurement(signal)
    best = copy.deepcopy(net).double().solve(data, measurement, tol=1e-7).objective
    if hooked:
        net.stages[0].register_forward_hook(lambda *_: None)
    result = net.solve(data, measurement)
    assert result.converged.all()
    assert (result.objective - result.gap <= best * (1 + 1e-5)).all()
    torch.testing.assert_close(result.objective.double(), best, rtol=1e-3, atol=0)


def test_planted_filters_at_a_tiny_threshold():
    filters = da.ConvDictionary.from_tensor(torch.randn(4, 1, 8, 8).double())
    truth = torch.randn(1, 4, 64, 64).double() * (torch.randn(1, 4, 64, 64).abs() > 3)
    result = da.ADMMNet([filters], threshold=1e-4).solve(filters(truth).detach())
    assert result.converged.all()
    assert (result.codes[0] - truth).norm() < 5e-5 * truth.norm()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["mask", "blur", "exact blur", "heavy layer", "light layer"])
def test_each_block_has_its_own_penalty_parameter(case, monkeypatch):
    monkeypatch.setattr(coder_splitting, "_SLOWNESS_CHECKS", ())
    layers, signal = [da.ConvDictionary(1, 16, (5, 5))], torch.randn(1, 1, 24, 24)
    taps = torch.exp(-((torch.arange(9) - 4.0) ** 2) / (2 * 1.5**2))
    gaussian = torch.outer(taps, taps) / taps.sum() ** 2
    measurement, threshold, mu = {
        "mask": (Mask(torch.rand(24, 24) < 0.5), 0.02, [1]),
        "blur": (Blur(gaussian, weight=1e4), 0.1, [1]),
        "exact blur": (Blur(gaussian), 0.1, [1]),
        "heavy layer": (None, 0.1, [1, 100]),
        "light layer": (None, 0.1, [100, 1]),
    }[case]
    layers += [da.ConvDictionary(16, 8, (3, 3))] * (len(mu) - 1)
    data = signal if measurement is None else measurement(signal)
    result = da.ADMMNet(layers, threshold=threshold, mu=mu).solve(
        data, measurement, max_iterations=1000
    )
    assert result.converged.all()
