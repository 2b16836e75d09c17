"""The problem is homogeneous, so its solution at an extreme scale follows from that near 1."""

import math
import warnings

import cvxpy as cp
import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Blur, Jpeg, Mask, Matrix, Measurement
from deepadmm.network.exact.solving import Options, solve
from deepadmm.penalties import Group, Joint

F32, F64 = torch.float32, torch.float64
KINDS = [
    "dense",
    "conv",
    "two",
    "group",
    "joint",
    "smooth",
    "complex",
    "mask",
    "l1",
    "poisson",
    "ball",
    "blur",
    "jpeg",
    "own",
]


class Echo(Measurement):
    """A user's own measurement, which stops a float32 network from being solved in float64."""

    def forward(self, signal):
        return signal + signal.roll(1, -1) / 2

    def adjoint(self, data):
        return data + data.roll(-1, -1) / 2


def problem(kind, dtype=F64, c=1.0, a=1.0, m=1.0):
    """Signals times c, atoms times a and the objective times m: the codes grow by c / a."""
    torch.manual_seed(0)
    is_conv = kind in ("conv", "two", "group", "smooth", "blur", "jpeg")
    signal = torch.randn(2, 1, 8, 8, dtype=F64) if is_conv else torch.randn(2, 12, dtype=F64)
    if is_conv:
        layers = [
            da.ConvDictionary.from_tensor((torch.randn(4, 1, 3, 3).double() * a / 3).to(dtype))
        ]
    else:
        atoms = (torch.randn(12, 20).double() * a / 3).to(dtype)
        layers = [da.DenseDictionary.from_tensor(atoms * 1j if kind == "complex" else atoms)]
    b = 0.5 * c * a * m
    options = {"threshold": b, "mu": m, "smooth": 2.0 if kind == "smooth" else None}
    if kind == "two":
        layers.append(da.ConvDictionary(4, 3, (2, 2)).to(dtype))
        options.update(threshold=[b, b / 5], mu=[m, m * a * a / 2])
    if kind in ("group", "joint"):
        options["shrinkage"] = Group(2, l1=b / 5) if kind == "group" else Joint()
    known = torch.rand(signal.shape) < 0.8
    measurement = {
        "mask": lambda: Mask(known),
        "l1": lambda: Mask(known, loss="l1", weight=0.6 * c * m),
        "poisson": lambda: Mask(known, loss="poisson", weight=2 * c * m),
        "ball": lambda: Mask(known, radius=c * torch.tensor([0.5, 1], dtype=F64)),
        "blur": lambda: Blur(torch.tensor([[0.0, 1, 0], [1, 6, 1], [0, 1, 0]]) / 10, weight=5 * m),
        "jpeg": lambda: Jpeg(torch.full((8, 8), c / 2, dtype=F64)),
        "own": lambda: Echo(weight=5 * m),
    }.get(kind, lambda: None)()
    signal = signal.abs() if kind == "poisson" else signal
    return da.ADMMNet(layers, **options), (c * signal).to(dtype), measurement


def solved(net, *arguments, **options):
    """Return the solution, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = net.solve(*arguments, **options)
    return result, [str(each.message) for each in caught]


def assert_scaled(found, wanted, factor):
    torch.testing.assert_close(found.to(wanted.dtype) / factor, wanted, rtol=0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e-36), (F32, 1e36), (F64, 1e-300), (F64, 1e300)])
def test_the_codes_are_right_and_the_objective_is_reported(kind, dtype, c):
    (wanted, _), (found, messages) = solved(*problem(kind)), solved(*problem(kind, dtype, c))
    assert found.converged.all()
    for ours, theirs in zip(
        (*found.codes, found.signal, found.smooth),
        (*wanted.codes, wanted.signal, wanted.smooth),
        strict=True,
    ):
        assert_scaled(ours, theirs, c)
    (warning,) = messages
    assert f"too {'large' if c > 1 else 'small'} for {str(dtype)[6:]}" in warning
    assert warning in found.message
    assert (found.gap.isinf() & found.objective.isinf() if c > 1 else found.gap > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "two", "group", "mask", "own"])
@pytest.mark.parametrize(
    ("dtype", "c", "a", "m"),
    [
        (F32, 1e-15, 1e-15, 1e10),
        (F32, 1e15, 1e18, 1e-20),
        (F32, 1, 1, 1e30),
        (F64, 1e-120, 1e-140, 1e100),
        (F64, 1e150, 1e140, 1e-200),
    ],
)
def test_an_objective_in_range_is_right_with_no_warning(kind, dtype, c, a, m):
    (wanted, _), (found, messages) = solved(*problem(kind)), solved(*problem(kind, dtype, c, a, m))
    assert found.converged.all()
    assert not messages
    assert_scaled(found.codes[-1], wanted.codes[-1], c / a)
    objective, gap = (each.double() / (c * m * c) for each in (found.objective, found.gap))
    torch.testing.assert_close(objective, wanted.objective, rtol=1e-3, atol=0)
    assert (objective - gap <= wanted.objective * (1 + 1e-5)).all()
    assert (gap <= 1.01e-3 * objective).all()
    assert found.history.objective[-1].tolist() == pytest.approx(found.objective.tolist(), 1e-3, 0)


@pytest.mark.parametrize("kind", ["dense", "conv", "complex", "l1"])
@pytest.mark.parametrize(("dtype", "a"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-250), (F64, 1e250)])
def test_atoms_whose_squares_are_out_of_range(kind, dtype, a):
    (wanted, _), (found, messages) = solved(*problem(kind)), solved(*problem(kind, dtype, a=a))
    assert found.converged.all()
    assert not messages
    assert_scaled(found.codes[0], wanted.codes[0], 1 / a)


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e30), (F64, 1e250)])
def test_samples_of_very_different_scales_each_reach_cvxpy(dtype, c, hide):
    atoms, signals = torch.randn(8, 12).double(), torch.randn(4, 8).double()
    known = torch.rand(4, 8) < (0.8 if hide else 2)
    scales = torch.tensor([[1 / c], [c], [1], [0]], dtype=F64)
    net = da.ADMMNet([da.DenseDictionary.from_tensor(atoms.to(dtype))], threshold=1.0)
    arguments = net, (scales * signals).to(dtype), Mask(known) if hide else None
    found, messages = solved(*arguments, weights=scales.to(dtype))

    codes = cp.Variable((4, 12))
    misfit = cp.sum_squares(cp.multiply(known.numpy(), signals.numpy() - codes @ atoms.numpy().T))
    cp.Problem(cp.Minimize(misfit / 2 + cp.sum(cp.abs(codes)))).solve()
    assert found.converged.all()
    assert_scaled(found.codes[0][:3], torch.from_numpy(codes.value[:3]), scales[:3])
    assert not found.codes[0][3].any()
    assert found.objective.isinf().tolist() == [False, True, False, False]
    assert found.history.objective.shape == (len(found.history.iteration), 4)
    assert "1 of 4 samples is too large" in messages[0]
    assert "1 of 4 samples is too small" in messages[0]


@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e30), (F64, 1e250)])
def test_one_threshold_serves_samples_far_below_it(dtype, c):
    net, signal, _ = problem("dense", dtype, c)
    signal[1] = signal[1] / c / c
    found, _ = solved(net, signal)
    assert found.converged.all()
    assert_scaled(found.codes[0][0], solved(*problem("dense"))[0].codes[0][0], c)
    assert not found.codes[0][1].any()


@pytest.mark.parametrize("kind", ["dense", "two", "ball"])
def test_a_state_resumes_in_its_own_units(kind):
    """At tol=0 nothing stops early, so both problems take the same steps."""
    c, a, m = 2.0**400, 2.0**300, 2.0**-500
    states = []
    for arguments in (problem(kind), problem(kind, F64, c, a, m)):
        first, _ = solved(*arguments, tol=0, max_iterations=5)
        states.append(solved(*arguments, tol=0, max_iterations=3, state=first.state)[0].state)
    near, far = states
    factors = [c, *[c / a] * len(near.codes), c, *[c / a] * (len(near.codes) - 1), c * m]
    for ours, theirs, factor in zip(far.variables(), near.variables(), factors, strict=False):
        torch.testing.assert_close(ours / factor, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-200), (F64, 1e200)])
def test_the_networks_own_steps_and_sparse_codes_scale_too(dtype, c):
    wanted = solved(*problem("conv"))[0].codes[0]
    net, signal, _ = problem("conv", dtype, c)
    assert_scaled(solved(net, signal, balance=False)[0].codes[0], wanted, c)
    with pytest.warns(da.ConvergenceWarning, match="objective"):
        (code,) = solve(net.last_stage, signal, None, Options(1e-4, 5000, sparse=True)).codes
    assert code.is_sparse
    assert_scaled(code.to_dense(), wanted, c)


@pytest.mark.parametrize("gain", [1e-25, 1e25])
def test_a_float32_measurement_may_have_any_gain(gain):
    net, signal, _ = problem("dense", F32)
    matrix = torch.randn(9, 12)
    wanted, found = (net.solve(g * signal @ matrix.T, Matrix(g * matrix)) for g in (1, gain))
    assert found.converged.all()
    assert_scaled(found.codes[0], wanted.codes[0], 1)


@pytest.mark.parametrize("kind", ["dense", "own"])
@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-200), (F64, 1e200)])
def test_codes_out_of_range_have_not_converged(kind, dtype, c):
    found, messages = solved(*problem(kind, dtype, c, 1 / c))
    assert not found.converged.any()
    assert messages == [found.message]
    assert str(dtype)[6:] in found.message
    assert "not affected" not in found.message


@pytest.mark.parametrize(("dtype", "c"), [(F32, 1e-30), (F32, 1e30), (F64, 1e-200), (F64, 1e200)])
def test_a_hooked_network_is_not_rescaled_and_reports_the_overflow(dtype, c):
    net, signal, _ = problem("dense", dtype, c)
    net.stages[0].register_forward_hook(lambda *_: None)
    found, messages = solved(net, signal, max_iterations=20)
    assert not found.converged.any()
    assert (found.gap == math.inf).all()
    assert "overflow or underflow" in messages[0]


def test_the_callers_network_and_measurement_are_left_alone():
    net, signal, measurement = problem("ball", F64, 1e100, 1e-100, 1e50)
    before = [each.clone() for each in (*net.parameters(), *measurement.buffers())]
    assert net.solve(signal, measurement).converged.all()
    assert all(map(torch.equal, before, (*net.parameters(), *measurement.buffers())))
