import warnings

import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Mask, Matrix
from tests.problems import network, perturbed, stack


def unconverged(net, *arguments, **keywords):
    with pytest.warns(da.ConvergenceWarning):
        return net.solve(*arguments, tol=0, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize("layers", [1, 2])
def test_a_sample_gives_the_same_result_alone_and_among_other_scales(kind, layers):
    net, signal = network(kind, layers, batch=4, threshold=0.3)
    signal = torch.stack([s * scale for s, scale in zip(signal, [1e-3, 1, 30, 0], strict=True)])
    together = net.solve(signal, max_iterations=5000)
    for index in range(4):
        alone = net.solve(signal[index, None], max_iterations=5000)
        torch.testing.assert_close(
            together.codes[0][index], alone.codes[0][0], atol=1e-9, rtol=1e-7
        )
        torch.testing.assert_close(together.objective[index], alone.objective[0])
        torch.testing.assert_close(net(signal)[index], net(signal[index, None])[0])


@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_a_zero_signal_converges_at_once(kind):
    net, signal = network(kind, 2)
    result = net.solve(0 * signal)
    assert result.iterations == 1
    assert result.converged.all()
    assert not result.objective.any()


@pytest.mark.parametrize("threshold", [0.0, 1e3])
def test_extreme_thresholds_converge_in_float32(threshold):
    net, signal = network("dense", threshold=threshold)
    result = net.float().solve(signal)
    assert result.converged.all()
    torch.testing.assert_close(
        net.decode(result.codes), signal.float() * (threshold == 0), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_the_choice_of_rho_does_not_depend_on_the_units(layers):
    dictionaries, shape = stack("dense", layers)
    signal = torch.randn(3, *shape, dtype=torch.float64)
    runs = [
        da.ADMMNet(dictionaries, threshold=0.1 * scale).solve(scale * signal)
        for scale in (1, 1e-3, 1e3)
    ]
    for run in runs[1:]:
        torch.testing.assert_close(run.history.rho, runs[0].history.rho)


def test_a_small_threshold_under_a_mask_does_not_drive_rho_to_zero():
    net, signal = network("dense", batch=8)
    assert net.solve(signal, Mask(torch.rand(signal.shape) < 0.6)).converged.all()


def test_solving_does_not_depend_on_the_units_of_a_constraint():
    net, signal = network("dense", threshold=0.5)
    matrix = torch.randn(4, 6, dtype=torch.float64)
    runs = [net.solve(signal @ W.T, Matrix(W)) for W in (matrix, 1e-3 * matrix, 1e3 * matrix)]
    for run in runs:
        assert run.converged.all()
        torch.testing.assert_close(run.codes, runs[0].codes, rtol=0, atol=1e-2)


@pytest.mark.parametrize("rho", [1e-4, 1e4])
def test_balancing_corrects_a_bad_rho(rho):
    net, signal = network("dense", rho=rho, threshold=0.2)
    result = net.solve(signal)
    assert result.history.rho[0, 0].item() == pytest.approx(rho)
    assert result.converged.all()
    with pytest.warns(da.ConvergenceWarning, match="2 of 2 samples.*Raise max_iterations or tol"):
        net.solve(signal, balance=False, max_iterations=result.iterations)


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("shrinkage", ["soft", "relu"])
@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_solve_takes_the_networks_own_steps_fused_or_not(kind, shrinkage, hide):
    net, signal = network(kind, shrinkage=shrinkage, rho=0.6)
    measurement = Mask(torch.rand(signal.shape) > 0.3) if hide else None
    calls = []
    hook = net.stages[0].z_updates[0].register_forward_hook(lambda *call: calls.append(call[2]))
    modular = unconverged(net, signal, measurement, max_iterations=14, balance=False)
    hook.remove()
    assert len(calls) == 14
    for net.iterations in range(1, 15):
        result = unconverged(net, signal, measurement, max_iterations=net.iterations, balance=False)
        torch.testing.assert_close(result.codes[0], calls[net.iterations - 1])
        torch.testing.assert_close(result.codes, net.encode(signal, measurement))
    torch.testing.assert_close(vars(result.history), vars(modular.history))


def test_resuming_equals_one_run_and_leaves_the_state_alone():
    net, signal = network("conv", 2)
    first = unconverged(net, signal, max_iterations=15, balance=False)
    kept = first.state.map(torch.clone)
    second = unconverged(net, signal, max_iterations=25, balance=False, state=first.state)
    whole = unconverged(net, signal, max_iterations=40, balance=False)
    torch.testing.assert_close(second.codes, whole.codes)
    torch.testing.assert_close(first.state.variables(), kept.variables())
    with pytest.raises(ValueError, match="state holds tensors of shapes"):
        net.solve(signal[:1], state=first.state)


def test_a_warm_start_solves_the_new_signal():
    net, signal = network("dense", threshold=0.2)
    warm = net.solve(signal + 0.1, state=net.solve(signal).state, tol=1e-9)
    torch.testing.assert_close(warm.objective, net.solve(signal + 0.1, tol=1e-9).objective)


def test_the_history_ends_at_the_result_and_no_graph_is_built():
    net, signal = network("dense", threshold=0.2)
    result = net.solve(signal.requires_grad_(), tol=1e-6)
    history = result.history
    assert history.iteration[-1] == result.iterations
    assert history.objective.shape == history.rho.shape == (len(history.iteration), 2)
    assert torch.maximum(history.primal_residual, history.dual_residual)[-1].max() <= 1e-6
    assert not any(x.requires_grad for x in (*result.state.variables(), result.objective))


def test_an_untied_network_says_that_it_solves_its_last_problem():
    net, signal = network("dense", untied=["threshold", "dictionary"], threshold=0.2)
    perturbed(net)
    with pytest.warns(UserWarning, match="last iteration's problem"):
        result = net.solve(signal, tol=1e-9)
    stage = net.stages[-1]
    last = da.ADMMNet(net.dictionaries, threshold=stage.z_updates[0].threshold(), mu=stage.mu())
    torch.testing.assert_close(result.objective, last.solve(signal, tol=1e-9).objective)


def test_untied_steps_do_not_change_the_problem():
    net, signal = network("dense", untied=["rho", "relaxation"])
    with warnings.catch_warnings(action="error"):
        assert net.solve(signal).converged.all()


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ({"shrinkage": "firm"}, {}, "'firm' is not convex"),
        ({"learn": ["dual_gain"]}, {}, "dual_gain"),
        ({}, {"tol": -1}, "tol"),
        ({}, {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_solve_explains_what_it_refuses(arguments, keywords, message):
    net, signal = network(**arguments)
    with pytest.raises(ValueError, match=message):
        net.solve(signal, **keywords)
