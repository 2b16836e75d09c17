"""The kernel's iterations under a Context, and their gradients, against the layer modules."""

from functools import partial

import pytest
import torch

import deepadmm as da
from deepadmm.backends.native import context_step, ridge
from deepadmm.penalties import Context

EVERYTHING = ["dictionary", "threshold", "rho", "relaxation", "dual_gain"]
PER_ITERATION = ["threshold", "relaxation", "dual_gain"]


def network(channels=1, atoms=16, kernel=(4, 4), stride=2, context=(16, 2, False), **options):
    width, depth, nonnegative = context
    learn = EVERYTHING + ["smooth"] * ("smooth" in options)
    options = {"learn": learn, "untied": PER_ITERATION, "iterations": 3} | options
    net = da.ADMMNet(
        [da.ConvDictionary(channels, atoms, kernel, stride=stride)],
        threshold=0.4,
        shrinkage=Context(width, depth=depth, nonnegative=nonnegative),
        **options,
    ).double()
    with torch.no_grad():  # a new Context has no effect
        for parameter in net.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return net


class Rescale(da.layers.LearnedSignalUpdate):
    """Uses every field of a step."""

    def forward(self, iteration, fit, state):
        factor = 1 + fit.square().mean((1, 2, 3))
        hint = fit[:, :1, ::2, ::2].tanh()
        return da.layers.SignalStep((fit + state) / 2, factor, hint, state)


def decoded(net, signal):
    return net(signal)


def encoded(net, signal):
    return net.encode(signal)[0]


def masked(net, signal):
    return net(signal, da.measurements.Mask(torch.arange(signal.shape[-1]) % 3 > 0))


def updated(net, signal):
    return net(signal, signal_update=Rescale(), signal_state=signal)


def steered(net, signal):
    """Writes into the fit, and into the signal that it returned before."""
    kept = signal.clone()
    return net(signal, steer=lambda _, fit: (kept.copy_(fit.mul_(0.5) + signal), fit.mean() + 1))


CASES = {
    "plain": ({}, (2, 1, 12, 20), decoded),
    "codes": ({}, (2, 1, 12, 20), encoded),
    "odd sizes": (
        {"channels": 2, "atoms": 7, "kernel": (3, 5), "stride": 1, "context": (5, 3, False)},
        (3, 2, 11, 53),
        decoded,
    ),
    "wide": ({"atoms": 112, "context": (48, 1, False)}, (1, 1, 18, 10), decoded),
    "smaller than the filters": ({"kernel": (12, 10)}, (2, 1, 4, 2), decoded),
    "several partial sums": ({"stride": 1, "iterations": 2}, (3, 1, 37, 41), decoded),
    "non-negative": ({"context": (16, 1, True)}, (2, 1, 12, 8), decoded),
    "tied": ({"untied": []}, (2, 1, 12, 8), decoded),
    "all untied": ({"untied": EVERYTHING}, (2, 1, 12, 8), decoded),
    "forward start": ({"start": "forward"}, (2, 1, 12, 8), decoded),
    "checkpoint": ({"gradient": "checkpoint", "iterations": 4}, (2, 1, 12, 8), encoded),
    "smooth part": ({"smooth": 3.0}, (2, 1, 12, 8), decoded),
    "mask": ({"smooth": 3.0}, (2, 1, 12, 8), masked),
    "learned update": ({"smooth": 3.0}, (2, 1, 12, 8), updated),
    "update in place": ({}, (2, 1, 12, 8), steered),
    "update in place, smooth": (
        {"channels": 3, "kernel": (5, 3), "stride": (1, 3), "smooth": 3.0},
        (3, 3, 19, 15),
        steered,
    ),
    "smooth, smaller than the filters": (
        {"kernel": (12, 10), "smooth": 3.0},
        (2, 1, 4, 2),
        steered,
    ),
    "smooth, all untied": ({"smooth": 3.0, "untied": EVERYTHING}, (2, 1, 12, 8), steered),
    "smooth, long prime axis": ({"stride": 1, "smooth": 0.5}, (2, 1, 4, 1259), steered),
}


def with_gradients(backend, run, net, signal):
    with da.backends.use(backend):
        output = run(net, signal)
    probe = torch.arange(output.numel(), dtype=output.dtype).sin().reshape(output.shape)
    inputs = [signal, *(each for each in net.parameters() if each.requires_grad)]
    return output, torch.autograd.grad(output, inputs, probe, materialize_grads=True)


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name != "odd sizes")) for name in CASES]
)
def test_outputs_and_gradients_equal_the_modules(build, calls, case):
    options, shape, run = CASES[case]
    net, signal = network(**options), torch.randn(shape, dtype=torch.double, requires_grad=True)
    wanted = with_gradients("modules", run, net, signal)
    assert wanted[0].any()
    torch.testing.assert_close(with_gradients("native", run, net, signal), wanted)
    assert {"context_forward", "context_backward"} <= set(calls)
    with torch.no_grad(), da.backends.use("native"):
        torch.testing.assert_close(run(net, signal), wanted[0])


@pytest.mark.slow
def test_float32_is_about_as_accurate_as_pytorch(build):
    net, signal = network(atoms=64, context=(32, 2, False)), torch.randn(2, 1, 32, 32)
    signal.requires_grad_()

    def flat(backend):
        output, gradients = with_gradients(backend, decoded, net, signal)
        return [each.double().flatten() for each in (output, *gradients)]

    exact = torch.cat(flat("modules"))
    net.float()
    ours, theirs = ((torch.cat(flat(name)) - exact).norm() for name in ("native", "modules"))
    assert ours < 4 * theirs


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_threads(build, monkeypatch):
    monkeypatch.setattr(context_step, "_WORK_PER_THREAD", 1)
    step, runs = context_step.ContextStep.apply, []

    def on_three_threads_too(layout, *inputs):
        leaves = [None if each is None else each.detach().requires_grad_() for each in inputs]
        for threads in (3, 1):
            torch.set_num_threads(threads)
            outputs = step(layout, *leaves)
            given = [each for each in leaves if each is not None]
            runs.append([*outputs, *torch.autograd.grad(outputs, given, outputs)])
        return step(layout, *inputs)

    monkeypatch.setattr(context_step.ContextStep, "apply", on_three_threads_too)
    network(stride=1, iterations=2).float()(torch.randn(2, 1, 50, 50))
    assert len(runs) == 4
    torch.testing.assert_close(runs[::2], runs[1::2], rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 4])
def test_the_ridge_solve_does_not_depend_on_the_threads(build, monkeypatch, batch):
    """With few samples the threads share each one, and otherwise they take whole samples."""
    monkeypatch.setattr(ridge, "_ENTRIES_PER_THREAD", 1)
    net, runs = network(smooth=2.0, iterations=2).float(), []
    signal = torch.randn(batch, 1, 36, 40, requires_grad=True)
    for threads in (3, 1):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        runs.append(with_gradients("native", updated, net, signal))
    torch.testing.assert_close(*runs, rtol=0, atol=0)


def test_an_overflow_does_not_reach_a_frozen_networks_next_call(build):
    net, signal = network(smooth=2.0, iterations=1).float(), torch.randn(1, 1, 8, 8)
    frozen = net.freeze((1, 8, 8))
    assert frozen(3e38 * signal.sign()).isnan().any()
    torch.testing.assert_close(frozen(signal), net(signal))


@pytest.mark.slow
@pytest.mark.parametrize("run", [decoded, updated])
def test_second_derivatives_and_batched_gradients_equal_the_modules(build, run):
    net, signal = network(smooth=2.0), torch.randn(1, 1, 4, 6, dtype=torch.double)
    model = partial(run, net)

    def derivatives(backend):
        with da.backends.use(backend):
            jacobian = torch.autograd.functional.jacobian(model, signal, vectorize=True)
            given = signal.clone().requires_grad_()
            (slope,) = torch.autograd.grad(model(given).pow(3).sum(), given, create_graph=True)
        learned = [each for each in net.parameters() if each.requires_grad]
        return jacobian, torch.autograd.grad(slope.square().sum(), learned, materialize_grads=True)

    torch.testing.assert_close(derivatives("native"), derivatives("modules"))


@pytest.mark.parametrize("part", ["gather.weight", "spread.1.bias", "scatter.weight", "relief"])
def test_a_weight_that_has_diverged_gives_nan(build, part):
    net = network(iterations=1)
    with torch.no_grad(), da.backends.use("native"):
        net.stages[0].z_updates[0].shrinkage.get_parameter(part).view(-1)[0] = torch.nan
        assert net.encode(torch.randn(1, 1, 8, 8))[0].isnan().any()


def test_a_hook_inside_the_context_still_runs(build):
    net, signal, seen = network(), torch.randn(1, 1, 8, 8), []
    assert da.backends.which(net, signal) == "native"
    net.stages[1].z_updates[0].shrinkage.spread[0].register_forward_hook(lambda *_: seen.append(1))
    net(signal)
    assert seen == [1]
    with pytest.raises(ValueError, match="has a hook"), da.backends.use("native"):
        net(signal)


def test_an_overridden_decode_still_gets_the_codes(build):
    net, signal = network(), torch.randn(1, 1, 8, 8)
    wanted = 2 * net(signal)
    net.decode = lambda codes: 2 * net.dictionaries[0](codes[0])
    torch.testing.assert_close(net(signal), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["denoise", "denoise-colour"])
def test_a_pretrained_model_restores_a_photograph_as_the_modules_do(build, name):
    from skimage import data

    clean = torch.from_numpy(data.astronaut()[100:164, 200:275] / 255).float().movedim(-1, 0)[None]
    model, noisy = da.load(name), clean + 0.1 * torch.randn_like(clean)
    with torch.no_grad():
        with da.backends.use("modules"):
            wanted = model(noisy, 0.1)
        with da.backends.use("native"):
            torch.testing.assert_close(model(noisy, 0.1), wanted, rtol=0, atol=2e-5)
