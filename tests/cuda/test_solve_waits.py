"""Host waits in ``solve``, in fixed iterations without gradients, and under a fixed ``Matrix``."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import deepadmm as da
from deepadmm.measurements import Matrix, constants
from tests.cuda.simulated import DEVICE


def factorisations(simulator):
    """Of the measurement's matrix, since the counters were last reset."""
    return simulator.operators["_linalg_eigh"] + simulator.operators["linalg_inv_ex"]


def problem(**settings):
    """The filters' own system has one channel, and so needs no factorisation."""
    net = da.ADMMNet([da.ConvDictionary(1, 4, (3, 3))], iterations=3, **settings)
    return net, copy.deepcopy(net).to(DEVICE), torch.randn(2, 20), torch.randn(20, 36)


def measured(matrix, **settings):
    return Matrix(matrix, signal_shape=(1, 6, 6), **settings)


def assert_same(found, wanted):
    torch.testing.assert_close(found.cpu(), wanted, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("weight", [None, 2.0])
@pytest.mark.parametrize("place", [DEVICE, "cpu"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_is_factorised_once(simulator, dtype, place, weight):
    net, placed, data, matrix = problem(learn=["dictionary", "rho", "mu"], untied=["rho"])
    given, fixed = data.to(DEVICE), matrix.to(place, dtype)
    first = measured(fixed, weight=weight)
    with torch.inference_mode():
        placed(given, first)
    assert factorisations(simulator) == 1
    simulator.reset()
    output = placed(given, measured(fixed, weight=weight))
    output.square().sum().backward()
    assert (factorisations(simulator), simulator.waits) == (0, {})
    wanted = net(data, measured(matrix, weight=weight))
    wanted.square().sum().backward()
    assert_same(output, wanted)
    for ours, theirs in zip(placed.parameters(), net.parameters(), strict=True):
        if theirs.grad is not None:
            torch.testing.assert_close(ours.grad.cpu(), theirs.grad, atol=1e-3, rtol=1e-3)


def write_in_inference_mode(measurement, new):
    with torch.inference_mode():
        measurement.matrix.copy_(new)


def write_and_tell_autograd(measurement, new):
    measurement.matrix.host.copy_(new.host)
    torch.autograd.graph.increment_version(measurement.matrix)


CHANGES = {
    "in place": lambda measurement, new: measurement.matrix.copy_(new),
    "view": lambda measurement, new: measurement.matrix.T.copy_(new.T),
    "load": lambda measurement, new: measurement.load_state_dict({"matrix": new}),
    "assignment": lambda measurement, new: setattr(measurement, "matrix", new),
    "new data": lambda measurement, new: setattr(measurement.matrix, "data", new),
    "inference mode": write_in_inference_mode,
    "increment_version": write_and_tell_autograd,
}


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_matrix_is_factorised_again(simulator, change, mode):
    net, placed, data, matrix = problem()
    measurement, new = measured(matrix.to(DEVICE)), torch.randn_like(matrix)
    given = data.to(DEVICE)
    with mode():
        placed(given, measurement)
    CHANGES[change](measurement, new.to(DEVICE))
    with mode():
        output = placed(given, measurement)
    assert_same(output, net(data, measured(new)))


def test_an_inference_tensor_is_never_stale_and_never_waits(simulator):
    net, placed, data, matrix = problem()
    given, measurement = data.to(DEVICE), measured(matrix.to(DEVICE))
    with torch.inference_mode():
        measurement.matrix = measurement.matrix.clone()
        simulator.reset()
        placed(given, measurement)
        measurement.matrix.mul_(2)
        output = placed(given, measurement)
    assert not simulator.waits
    assert_same(output, net(data, measured(2 * matrix)))


def test_a_hidden_write_gives_nan_in_fixed_iterations_and_is_seen_by_solve(simulator):
    net, placed, data, matrix = problem()
    given, measurement = data.to(DEVICE), measured(matrix.to(DEVICE), weight=2.0)
    placed(given, measurement)
    measurement.matrix.host.mul_(2)  # as through .data or CuPy, no version counter moves
    assert placed(given, measurement).isnan().all()
    wanted = net.solve(data, measured(2 * matrix, weight=2.0)).objective
    torch.testing.assert_close(
        placed.solve(given, measurement).objective.cpu(), wanted, atol=0, rtol=1e-3
    )


def test_a_first_call_may_be_checkpointed(simulator):
    net, placed, data, matrix = problem()
    given, measurement = data.to(DEVICE), measured(matrix.to(DEVICE))
    settings = {"use_reentrant": False, "preserve_rng_state": False}
    checkpoint(placed, given, measurement, **settings).sum().backward()
    net(data, measured(matrix)).sum().backward()
    assert_same(placed.dictionaries[0].weight.grad, net.dictionaries[0].weight.grad)


def test_a_capture_never_waits_and_keeps_no_result_that_has_yet_to_be_computed(
    simulator, monkeypatch
):
    _, placed, data, matrix = problem()
    given, measurement = data.to(DEVICE), measured(matrix.to(DEVICE))
    counts = []
    for is_capturing in (True, False, True):
        monkeypatch.setattr(constants, "_is_capturing", lambda _, now=is_capturing: now)
        simulator.reset()
        placed(given, measurement)
        counts.append((factorisations(simulator), simulator.waits.total()))
    assert counts == [(1, 0), (1, 1), (0, 0)]


@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
def test_solve_waits_at_most_three_times_in_ten_iterations(simulator):
    net = da.ADMMNet([da.ConvDictionary(1, 8, (3, 3))]).to(DEVICE)
    images, waits = torch.randn(2, 1, 12, 12).to(DEVICE), []
    for limit in (10, 60):
        simulator.reset()
        assert net.solve(images, tol=0, max_iterations=limit).iterations == limit
        waits.append(simulator.waits.total())
    assert waits[0] <= 22
    assert waits[1] - waits[0] <= 5 * 3


@torch.no_grad()
def test_fixed_iterations_never_wait_and_take_few_operators(simulator):
    net = da.ADMMNet([da.DenseDictionary(8, 32)], iterations=20)
    signals = torch.randn(5, 8)
    placed, given = copy.deepcopy(net).to(DEVICE), signals.to(DEVICE)
    simulator.reset()
    (codes,) = placed.encode(given)
    assert not simulator.waits
    assert simulator.operators.total() <= 12.5 * 20
    assert_same(codes, net.encode(signals)[0])
