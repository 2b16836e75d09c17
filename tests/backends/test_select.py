import threading

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.backends import fused, inference, use, which
from deepadmm.backends.native.library import Kernel, current_kernel
from deepadmm.penalties import Context, Group, TopK
from tests.problems import gradients, network, perturbed

needs_kernel = pytest.mark.skipif(current_kernel() is None, reason="no native kernel")
UNDER_A_CONTEXT = "fused" if current_kernel() is None else "native"


@pytest.fixture
def ran(monkeypatch):
    """The names of the backends whose own code has run."""
    names = set()

    def watch(owner, attribute, name):
        original = getattr(owner, attribute)
        monkeypatch.setattr(owner, attribute, lambda *a, **k: names.add(name) or original(*a, **k))

    watch(Kernel, "__call__", "native")
    watch(inference.InPlaceCoder, "advance", "fused")
    watch(fused, "recurrence", "fused")
    watch(da.dictionaries.operator.Ridge, "__call__", "modules")
    return names


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "fused"),
        ({"shrinkage": Context(4)}, UNDER_A_CONTEXT),
        ({"gradient": "checkpoint"}, "fused"),
        ({"layers": 2}, "modules"),
        ({"shrinkage": "firm"}, "modules"),
        ({"shrinkage": Group(2)}, "modules"),
        ({"shrinkage": TopK(2)}, "modules"),
    ],
)
def test_which_names_the_backend_that_runs(options, name, ran):
    net, signal = network(**options)
    assert which(net, signal) == name
    assert not ran
    net(signal)
    assert ran == {name}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize("name", ["modules", "fused", pytest.param("native", marks=needs_kernel)])
@torch.no_grad()
def test_a_forced_backend_runs_and_gives_the_same_codes(kind, name, ran):
    net, signal = network(kind, iterations=3)
    with use(name):
        assert which(net, signal) == which(net.solve, signal) == name
        found = net.encode(signal)
        assert ran == {name}
        solved = net.solve(signal, tol=1e-8).objective
    with use("modules"):
        assert_close(found, net.encode(signal))
    assert_close(solved, net.solve(signal, tol=1e-8).objective)


@needs_kernel
@torch.no_grad()
def test_sparse_codes_on_a_cpu_go_to_the_kernel(ran, monkeypatch):
    net, images = (
        da.ADMMNet([da.ConvDictionary(1, 32, (8, 8))], threshold=1.0),
        torch.randn(1, 1, 32, 32),
    )
    assert which(net, images) == "native"
    net(images)
    assert "native" in ran
    monkeypatch.setenv("DEEPADMM_KERNEL", "off")
    assert which(net, images) == "fused"
    with use("native"), pytest.raises(ValueError, match="DEEPADMM_KERNEL is off"):
        net(images)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("native", {}, "no gradients"),
        ("fused", {"layers": 2}, "one layer"),
        ("fused", {"shrinkage": "firm"}, "ℓ1 penalty"),
    ],
)
def test_an_impossible_choice_gives_its_reason(name, options, cause):
    net, signal = network(**options)
    with use(name), pytest.raises(ValueError, match=f"'{name}' cannot run this call: .*{cause}"):
        net(signal)
    assert net(signal).shape == signal.shape


def test_a_hook_needs_the_modules():
    net, signal = network()
    net.last_stage.z_updates[0].register_forward_hook(lambda *_: None)
    assert which(net, signal) == which(net.solve, signal) == "modules"
    for call in (net, net.solve):
        with use("fused"), pytest.raises(ValueError, match="cannot run this call"):
            call(signal)


@pytest.mark.parametrize("shrinkage", ["soft", Context(4)])
def test_a_checkpoint_recomputes_on_the_backend_that_ran_first(shrinkage, ran):
    net, signal = network(shrinkage=shrinkage, gradient="checkpoint")
    expected = gradients(perturbed(net), signal)[1]
    ran.clear()
    with use("modules"):
        output = net(signal.requires_grad_())
    assert_close(torch.autograd.grad(output.sin().sum(), signal)[0], expected)
    assert ran == {"modules"}


def test_a_choice_nests_and_stays_in_its_thread():
    (net, signal), names = network(), []
    with use("modules"):
        with use("fused"):
            names.append(which(net, signal))
        names.append(which(net, signal))
        thread = threading.Thread(target=lambda: names.append(which(net, signal)))
        thread.start()
        thread.join()
    assert names == ["fused", "modules", "fused"]


def test_which_looks_inside_any_model():
    assert which(da.load("denoise"), torch.rand(1, 1, 16, 16), 0.1) == UNDER_A_CONTEXT
    with pytest.raises(ValueError, match="runs no ADMM network"):
        which(torch.nn.Identity(), torch.ones(1))
    with pytest.raises(ValueError, match="one of modules, fused, native"), use("cuda"):
        pass


def test_explain_names_the_obstacle_of_each_faster_backend():
    net = da.ADMMNet([da.DenseDictionary(8, 12), da.DenseDictionary(12, 6)])
    assert da.backends.explain(net, torch.randn(2, 8)).splitlines() == [
        "native is not used, because it gives no gradients, except under a Context.",
        "triton is not used, because it needs a CUDA GPU.",
        "fused is not used, because it needs one layer of real codes.",
        "modules runs.",
    ]
    with pytest.raises(ValueError, match="runs no ADMM network"):
        da.backends.explain(torch.nn.Identity(), 1)


@needs_kernel
def test_explain_reports_a_handover():
    net, signal = da.ADMMNet([da.DenseDictionary(8, 8)], threshold=0.01), torch.randn(64, 8)
    with torch.no_grad():
        for call in (net, net.solve):
            first, second, *_ = da.backends.explain(call, signal).splitlines()
            assert first == "native runs."
            assert second.startswith("native hands over")
