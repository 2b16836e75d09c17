"""``start="forward"``, and the deepest code alone."""

import copy
import json
import pickle

import numpy as np
import pytest
import safetensors
import torch
from torch.testing import assert_close

import deepadmm as da
from tests import reference
from tests.problems import EVERYTHING, MUS, THRESHOLDS, gradients, network, perturbed


def through_modules(net):
    """A hook keeps every stand-in away."""
    twin = copy.deepcopy(net)
    twin.stages[0].register_forward_hook(lambda *_: None)
    return twin


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("scaling", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize(("kind", "shrinkage"), [("dense", "soft"), ("conv", "relu")])
def test_iterates_equal_the_dense_transcription(kind, shrinkage, layers, scaling, graph):
    shared = {"rho": 0.8, "scaling": scaling, "start": "forward"}
    net, signal = network(kind, layers, shrinkage=shrinkage, iterations=2, **shared)
    mask = torch.rand(signal.shape[1:]) > 0.3
    with torch.set_grad_enabled(graph):
        codes = net.encode(signal, da.measurements.Mask(mask))

    seen = mask.flatten().numpy()
    *_, (_, expected) = reference.iterates(
        reference.dense_layers(net.dictionaries, signal.shape[1:]),
        signal[1].flatten().numpy()[seen],
        b=THRESHOLDS,
        mu=MUS[:layers],
        alphas=[1.8] * 2,
        kind=shrinkage,
        W=np.eye(len(seen))[seen],
        **shared,
    )
    for ours, theirs in zip(codes, expected, strict=True):
        np.testing.assert_allclose(ours[1].detach().flatten(), theirs, rtol=0, atol=1e-10)
    assert expected[-1].any()


def test_one_iteration_reaches_every_layer():
    for start, is_reached in (("zero", False), ("forward", True)):
        net, signal = network("conv", 3, iterations=1, start=start)
        assert bool(net.encode(signal)[-1].any()) == is_reached


@pytest.mark.parametrize("untied", [[], ["threshold", "rho"], EVERYTHING])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_the_stand_ins_start_where_the_modules_do(kind, dtype, untied):
    dictionary = da.DenseDictionary(16, 64) if kind == "dense" else da.ConvDictionary(1, 32, (6, 6))
    signal = torch.randn(*((200, 16) if kind == "dense" else (2, 1, 32, 32)), dtype=dtype)
    net = da.ADMMNet([dictionary], iterations=3, threshold=0.1, untied=untied, start="forward")
    net = perturbed(net).to(dtype)
    (expected,) = through_modules(net).encode(signal)
    assert_close(net.encode(signal)[0], expected, rtol=1e-3, atol=1e-4)
    with torch.no_grad():
        assert_close(net.encode(signal)[0], expected, rtol=1e-3, atol=1e-4)
        net.start = "zero"
        assert (net.encode(signal)[0] - expected).abs().max() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("layers", [1, 3])
def test_gradients_pass_through_the_start(layers):
    net, signal = network("conv", layers, learn=EVERYTHING, iterations=3, start="forward")
    expected = gradients(through_modules(net), signal)
    for net.gradient in ("unrolled", "checkpoint"):
        assert_close(gradients(net, signal), expected)

    names, values = zip(*net.named_parameters(), strict=True)

    def output(signal, *values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), signal)

    assert torch.autograd.gradcheck(output, (signal.requires_grad_(), *values), fast_mode=True)


@pytest.mark.slow
def test_the_fixed_point_and_its_gradient_forget_the_start():
    net, signal = network("dense", 2, threshold=0.3, rho=1.0, iterations=400, gradient="implicit")
    expected, solved = gradients(net, signal), net.solve(signal).objective
    net.start = "forward"
    assert_close(gradients(net, signal), expected, rtol=1e-4, atol=1e-5)
    assert_close(net.solve(signal).objective, solved)


@pytest.mark.parametrize("start", ["zero", "forward"])
def test_the_start_is_saved_unless_it_is_the_default(start, tmp_path):
    net, signal = network("conv", 2, start=start)
    da.save(net, tmp_path / "net.safetensors")
    for again in (da.load(tmp_path / "net.safetensors"), pickle.loads(pickle.dumps(net))):
        assert_close(again.encode(signal), net.encode(signal))
    with safetensors.safe_open(tmp_path / "net.safetensors", "pt") as stored:
        arguments = json.loads(stored.metadata()["deepadmm"])["model"]["arguments"]
    assert ("start" in arguments) == (start == "forward")


def test_a_misspelt_start_is_named():
    with pytest.raises(ValueError, match="Did you mean 'forward'"):
        network(start="foward")


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("iterations", [1, 2, 3, 5])
def test_the_deepest_code_skips_only_what_cannot_reach_it(iterations, hide):
    arguments = {"learn": [*EVERYTHING, "dual_gain"], "untied": ["rho", "threshold"]}
    net, signal = network("conv", 3, iterations=iterations, start="forward", **arguments)
    mask = da.measurements.Mask(torch.rand(signal.shape) > 0.3) if hide else None
    parameters = list(perturbed(net).parameters())
    found, expected = (
        [code, *torch.autograd.grad(code.sin().sum(), parameters, materialize_grads=True)]
        for code in (net.deepest_code(signal, mask), net.encode(signal, mask)[-1])
    )
    assert found[0].any()
    assert_close(found, expected)
    calls = []
    net.stages[-1].x_updates[0].register_forward_hook(lambda *_: calls.append(None))
    assert_close(net.deepest_code(signal, mask), expected[0])
    assert len(calls) == iterations
