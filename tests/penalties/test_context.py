import copy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import deepadmm as da
from deepadmm.penalties import Context
from tests.problems import EVERYTHING, gradients, network, perturbed
from tests.runs import IMAGES, STOP, assert_same_weights, resume, train

UNTIED = [[], ["threshold"], [*EVERYTHING, "dual_gain"]]


def trained(kind="conv", layers=1, **arguments):
    arguments = {"untied": ["threshold"], "learn": [*EVERYTHING, "dual_gain"], **arguments}
    net, signal = network(kind, layers, shrinkage=Context(5, depth=3), **arguments)
    return perturbed(net), signal


def through_the_layers(net):
    net = copy.deepcopy(net)
    for module in net.modules():
        if isinstance(module, da.layers.XUpdate):
            module.register_forward_hook(lambda *_: None)
    return net


def test_a_subclass_keeps_its_own_prox_without_gradients():
    class Hard(Context):
        def prox(self, v, threshold):
            return v * (v.abs() > threshold)

    net, signal = network(shrinkage=Hard(4))
    expected = net(signal)
    with torch.no_grad():
        assert_close(net(signal), expected)


@pytest.mark.parametrize(("kind", "layers"), [("dense", 1), ("conv", 1), ("conv", 3)])
@pytest.mark.parametrize(("nonnegative", "name"), [(False, "soft"), (True, "relu")])
def test_it_starts_as_plain_shrinkage(kind, layers, nonnegative, name):
    outputs = []
    for shrinkage in (Context(4, nonnegative=nonnegative), name):
        torch.manual_seed(0)
        dictionaries = network(kind, layers)[0].dictionaries
        signal = torch.randn(2, *((6,) if kind == "dense" else (1, 4, 6))).double()
        outputs.append(da.ADMMNet(list(dictionaries), shrinkage=shrinkage).encode(signal))
    assert outputs[0][0].any()
    assert_close(*outputs)


def test_the_update_is_its_equation():
    atoms = torch.zeros(4, 1, 2, 2).double()
    context = perturbed(Context(3).fitted(atoms, remembers=True))
    target, maps = torch.randn(2, 4, 6, 7).double(), torch.randn(2, 3, 6, 7).double()
    step, threshold = torch.tensor(0.5).double(), torch.rand(4, 1, 1).double()
    gather, scatter = context.gather, context.scatter
    h = maps + F.conv2d(target.abs() / (4 * step * threshold.mean()), gather.weight, gather.bias)
    for layer, dilation in zip(context.spread, (1, 2), strict=True):
        h = h + F.conv2d(h.relu(), layer.weight, layer.bias, padding="same", dilation=dilation)
    g = F.conv2d(h.relu(), scatter.weight, scatter.bias)
    g = g - context.relief[:, None, None] * target.abs() / (step * threshold.mean())
    factors = (1 + g.exp()).log2()
    expected = target.sign() * (target.abs() - factors * step * threshold).relu()
    assert_close(context(target, step, threshold, maps), (expected, h))


@pytest.mark.slow
@pytest.mark.parametrize("untied", UNTIED)
@pytest.mark.parametrize("case", ["plain", "dense", "mask", "smooth", "forward"])
def test_the_fast_path_matches_the_layers(untied, case):
    options = {"smooth": {"smooth": 2.0}, "forward": {"start": "forward"}}.get(case, {})
    net, signal = trained("dense" if case == "dense" else "conv", untied=untied, **options)
    mask = da.measurements.Mask(torch.rand(signal.shape) < 0.6) if case == "mask" else None
    slow = through_the_layers(net)
    assert_close(gradients(net, signal, mask), gradients(slow, signal, mask))
    with torch.no_grad():
        assert_close(net.encode(signal, mask), slow.encode(signal, mask))


@pytest.mark.parametrize("layers", [1, 2])
def test_gradients_match_finite_differences_and_checkpoints(layers):
    net, signal = trained(layers=layers)
    assert torch.autograd.gradcheck(net, signal.clone().requires_grad_(), fast_mode=True)
    expected = gradients(net, signal)
    net.gradient = "checkpoint"
    assert_close(gradients(net, signal), expected)


def test_scaling_the_signal_and_the_thresholds_scales_the_result():
    net, signal = trained()
    assert_close(net(signal, weights=torch.ones(())), net(signal))
    larger = copy.deepcopy(net)
    for stage in larger.stages:
        update = stage.z_updates[0]
        update.threshold = da.layers.ZUpdate(7 * update.threshold().detach()).threshold
    assert_close(larger(7 * signal), 7 * net(signal))


def test_a_sample_does_not_depend_on_its_batch():
    net, signal = trained(layers=2)
    assert_close(net(signal)[:1], net(signal[:1]))


@pytest.mark.parametrize("kernel", [(3,), (2, 2, 2)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_other_axes_and_complex_codes_learn(kernel, is_complex):
    dictionary = da.ConvDictionary(1, 4, kernel, complex=is_complex)
    net = perturbed(da.ADMMNet([dictionary], shrinkage=Context(3), iterations=2))
    net(torch.randn(2, 1, *[6] * len(kernel))).abs().sum().backward()
    assert all(
        p.grad.isfinite().all() and p.grad.any() for p in net.parameters() if p.requires_grad
    )


@pytest.mark.parametrize("untied", UNTIED)
def test_it_is_saved(untied, tmp_path):
    net, signal = trained(layers=2, untied=untied)
    da.save(net, tmp_path / "net")
    assert torch.equal(da.load(tmp_path / "net")(signal), net(signal))


def test_bfloat16_gradients_are_finite_at_the_default_width():
    net = da.ADMMNet([da.ConvDictionary(1, 16, (4, 4))], shrinkage=Context(), iterations=2)
    with torch.autocast("cpu", torch.bfloat16):
        perturbed(net)(torch.randn(2, 1, 32, 32)).float().square().mean().backward()
    assert all(p.grad.isfinite().all() for p in net.parameters() if p.requires_grad)


@pytest.mark.slow
def test_what_needs_a_convex_problem_says_so(tmp_path, capsys):
    net, signal = trained(untied=[])
    with pytest.warns(UserWarning, match="not convex"):
        net.solve(signal)
    words = "--config=dictionary-learning", "--model.network.shrinkage=Context(4)"
    assert train(tmp_path, *words, "--trainer.max_steps=1") == 1
    assert "Context" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [{"width": 0}, {"width": 2.5}, {"depth": 0}, {"depth": 99}])
def test_bad_sizes_are_named(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        Context(**arguments)


@pytest.mark.slow
def test_a_run_under_soap_resumes_exactly(tmp_path, no_figures, monkeypatch):
    words = [*IMAGES, "--model.network.shrinkage=Context(4)", "--model.optimizer=soap"]
    assert train(tmp_path / "whole", *words) == 0
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", "SIGINT")
        assert train(tmp_path / "parts", *words, STOP) == 130
    assert resume(tmp_path / "parts") == 0
    assert_same_weights(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.slow
@pytest.mark.parametrize("nonnegative", [False, True])
def test_solve_minimises_the_last_problem_without_the_context(nonnegative):
    settings = {"untied": ["threshold"], "learn": [*EVERYTHING, "dual_gain"]}
    net, signal = network("conv", shrinkage=Context(4, nonnegative=nonnegative), **settings)
    net, last = perturbed(net), net.last_stage
    before = net(signal)
    plain = da.ADMMNet(
        net.dictionaries,
        threshold=last.z_updates[0].threshold().detach(),
        mu=last.mu().tolist(),
        shrinkage="relu" if nonnegative else "soft",
    )
    with pytest.warns(UserWarning, match="solve leaves it out"):
        found = net.solve(signal, tol=1e-8)
    assert_close(found.objective, plain.solve(signal, tol=1e-8).objective)
    assert torch.equal(net(signal), before)


def test_the_pretrained_denoisers_network_solves():
    with pytest.warns(UserWarning, match="solve leaves it out"):
        assert da.load("denoise").network.solve(torch.randn(1, 1, 16, 16)).converged.all()
