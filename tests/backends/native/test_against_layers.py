"""The kernel gives the layer modules' iterates, and their minimiser, in every build."""

import contextlib
import copy

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.backends.native import base
from deepadmm.measurements import Mask
from tests.problems import perturbed

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
# Sizes of a code: single points, primes, several tiles, and smaller than the kernel.
SIZES = [(1,), (37,), (2310,), (1, 19), (13, 1), (2, 3), (7, 11), (35, 70), (3, 1, 8), (9, 14, 25)]


def random_problem(seed, **arguments):
    """Odd sizes, strides and channels; a zero atom; per-atom thresholds; ReLU; a mask."""
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    if seed % 14 < len(SIZES):
        size, channels = SIZES[seed % 14], int(random.integers(1, 4))
        stride = [int(random.integers(1, 3))] + [1] * (len(size) - 1)
        count = channels * stride[0] + int(
            random.choice([1, 14, 66] if np.prod(size) < 99 else [1, 14])
        )
        atoms = torch.randn(
            count, channels, *random.integers(1, 10 if len(size) < 3 else 4, len(size))
        )
        shape = (channels, *(n * step for n, step in zip(size, stride, strict=True)))
    else:
        shape, count = (int(random.integers(1, 150)),), int(random.integers(2, 150))
        atoms = torch.randn(count, *shape)
    atoms *= (0.5 + torch.rand(count)).reshape(-1, *[1] * (atoms.ndim - 1)) / atoms[
        0
    ].numel() ** 0.5
    atoms[random.integers(count)] = 0
    atoms = atoms.to([torch.float64, torch.float32][seed // 14 % 2])
    dictionary = (
        da.ConvDictionary.from_tensor(atoms, stride=stride)
        if atoms.ndim > 2
        else da.DenseDictionary.from_tensor(atoms.T)
    )
    defaults = {
        "threshold": 0.3 + torch.rand(count),
        "mu": 0.5 + random.random(),
        "shrinkage": random.choice(["soft", "relu"]),
    }
    signal = torch.randn(
        int(random.choice([1, 2, 7] if np.prod(shape) < 999 else [1, 2])), *shape, dtype=atoms.dtype
    )
    measurement = Mask(torch.rand(signal.shape) < 0.7) if random.random() < 0.4 else None
    return da.ADMMNet([dictionary], **{**defaults, **arguments}), signal, measurement


@contextlib.contextmanager
def through_modules(net):
    with net.stages[0].register_forward_hook(lambda *_: None):
        yield


def assert_close(found, expected, dtype):
    within = 1e-9 if dtype == torch.float64 else 2e-4
    torch.testing.assert_close(found, expected, atol=within, rtol=10 * within)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(28))
@torch.no_grad()
def test_fixed_iterations_equal_the_modules(seed, build, always_native, calls):
    untied = ["threshold", "rho", "relaxation", "mu", "dual_gain"] * (seed % 3 > 0)
    net, signal, measurement = random_problem(seed, iterations=7, learn=untied, untied=untied)
    net.stages[-1].z_updates[0].threshold.raw[0] = -1000  # a zero threshold
    found = perturbed(net).unrolled_state(signal, measurement)
    assert "run_steps" in calls
    calls.clear()
    with through_modules(net):
        expected = net.unrolled_state(signal, measurement)
    assert not calls
    assert_close(found.variables(), expected.variables(), signal.dtype)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_the_residuals_and_the_gap_equal_pytorchs(seed, build, always_native, calls, monkeypatch):
    net, signal, _ = random_problem(seed)
    found = net.solve(signal, tol=0, max_iterations=13, balance=False)
    assert "find_overshoot" in calls
    with through_modules(net):
        expected = net.solve(signal, tol=0, max_iterations=13, balance=False)
    torch.testing.assert_close(vars(found.history), vars(expected.history), atol=1e-7, rtol=1e-6)
    assert_close(found.state.variables(), expected.state.variables(), signal.dtype)
    monkeypatch.setenv("DEEPADMM_KERNEL", "off")
    assert_close(
        found.gap, net.solve(signal, tol=0, max_iterations=13, balance=False).gap, signal.dtype
    )


def assert_is_optimal(net, signal, measurement, result):
    """One step of the modules from the result's state must leave it where it is."""
    assert result.converged.all()
    with through_modules(net):
        again = net.solve(signal, measurement, state=result.state, max_iterations=30, tol=0)
    torch.testing.assert_close(again.objective, result.objective, atol=1e-6, rtol=1e-3)
    assert (result.objective - result.gap <= again.objective * (1 + 1e-4) + 1e-6).all()
    assert (again.history.primal_residual[0] < 1e-2).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(28))
def test_solve_on_a_working_set_finds_the_minimiser(seed, build, always_native, calls):
    net, signal, measurement = random_problem(seed)
    result = net.solve(signal, measurement)
    assert "run_steps" in calls
    assert_is_optimal(net, signal, measurement, result)
    warm = net.solve(signal, measurement, state=result.state)
    assert warm.iterations <= max(result.iterations // 2, 20)
    torch.testing.assert_close(warm.objective, result.objective, atol=1e-6, rtol=1e-3)


def two_layers(seed):
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    size, atoms = [(60,), (12, 20), (4, 6, 8), (36, 72)][seed % 4], int(random.choice([5, 16, 19]))
    layers = [
        da.ConvDictionary(1, atoms, [3] * len(size), stride=[2] + [1] * (len(size) - 1)),
        da.ConvDictionary(
            atoms,
            int(random.choice([4, 21])),
            random.integers(1, 4, len(size)).tolist(),
            stride=1 + seed // 4 % 2,
        ),
    ]
    kinds = random.choice(["soft", "relu"], 2).tolist()
    net = da.ADMMNet(layers, threshold=[0.4, 0.04], mu=[1.0, 0.5], shrinkage=kinds)
    signal = torch.randn(1 + seed % 3, 1, 2 * size[0], *size[1:])
    measurement = Mask(torch.rand(signal.shape) < 0.8) if seed % 5 == 4 else None
    return net.double() if seed % 2 else net, signal, measurement


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_two_layers_find_the_minimiser(seed, build, always_native, calls):
    net, signal, measurement = two_layers(seed)
    result = net.solve(signal, measurement)
    assert "make_pair_coder" in calls
    assert result.codes[1].any()
    assert_is_optimal(net, signal, measurement, result)


@pytest.mark.slow
def test_two_layers_that_stall_are_handed_over(build, always_native, calls, monkeypatch):
    monkeypatch.setattr("deepadmm.backends.native.pair._MAX_STEPS", 50)
    monkeypatch.setattr("deepadmm.network.exact.coder_splitting._SLOWNESS_CHECKS", ())
    monkeypatch.setattr("deepadmm.backends.native.pair._MAX_WEIGHT", 1e9)
    net, signal, _ = two_layers(0)
    coupled = da.ADMMNet(net.dictionaries, threshold=[0.05, 0.05], mu=[1.0, 100.0])
    result = coupled.solve(signal)
    assert 0 < calls.count("run_steps") < result.iterations // 10
    assert result.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 7, 9, 11, 21, "pair"])
def test_threads_and_shorter_calls_change_no_bit(seed, build, always_native, monkeypatch):
    net, signal, measurement = two_layers(3) if seed == "pair" else random_problem(seed)
    call, results = base.library.Options, []
    for threads, work in ((1, 2**34), (2, 2**34), (5, 2**34), (3, 1)):
        monkeypatch.setattr(
            base.library, "Options", lambda batch, _, *rest, n=threads: call(batch, n, *rest)
        )
        monkeypatch.setattr(base, "_WORK_PER_CALL", work)
        result = net.solve(signal, measurement, max_iterations=25)
        results.append([*result.state.variables(), result.objective, result.gap])
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["filters", "matrix"])
def test_dense_codes_are_handed_to_pytorch(kind, build, calls):
    dictionary = da.ConvDictionary(1, 4, (5, 5)) if kind == "filters" else da.DenseDictionary(16, 8)
    net = da.ADMMNet(
        [dictionary.double()], threshold=0.1 if kind == "filters" else 0.01, iterations=40
    )
    signal = torch.randn((1, 1, 32, 32) if kind == "filters" else (50, 16)).double()
    with torch.no_grad():
        found = net.encode(signal)
    assert 0 < calls.count("run_steps") < 3
    assert_close(found, tuple(code.detach() for code in net.encode(signal)), signal.dtype)


def test_the_kernel_is_not_used_for_gradients_and_users_modules(build, calls):
    class Doubled(da.ConvDictionary):
        def forward(self, code):
            return 2 * super().forward(code)

    net, signal = (
        da.ADMMNet([da.ConvDictionary(1, 16, (5, 5))], threshold=1.0),
        torch.randn(1, 1, 16, 16),
    )
    net(signal)
    da.ADMMNet([Doubled(1, 16, (5, 5))], threshold=1.0).solve(signal, max_iterations=2)
    frozen = copy.deepcopy(net).requires_grad_(False)
    frozen(signal.clone().requires_grad_())
    assert "run_steps" not in calls
    frozen(signal)
    assert "run_steps" in calls


@pytest.mark.parametrize("hide", [False, True])
def test_pytorchs_own_threads_do_not_change_a_solve(hide, build):
    net = da.ADMMNet([da.ConvDictionary(1, 8, (3, 3))], threshold=1.5)
    signal, codes = torch.randn(1, 1, 200, 200), []
    measurement = Mask(torch.rand(200, 200) < 0.7) if hide else None
    for threads in (1, 3):
        torch.set_num_threads(threads)
        codes += net.solve(signal, measurement, max_iterations=35).codes
    assert torch.equal(*codes)


@torch.no_grad()
def test_a_dictionary_that_has_diverged_gives_nan(build):
    net = da.ADMMNet([da.ConvDictionary(1, 16, (5, 5))], threshold=1.0)
    net.dictionaries[0].weight[3] = torch.nan
    assert net.encode(torch.randn(1, 1, 16, 16))[0].isnan().any()
