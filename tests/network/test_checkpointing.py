import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call

import deepadmm as da
from deepadmm.measurements import Blur, Mask, Matrix
from tests.problems import EVERYTHING, gradients, network, perturbed

PARTS = [*EVERYTHING, "dual_gain"]


def compare(net, run):
    expected = run()
    net.gradient = "checkpoint"
    torch.testing.assert_close(run(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("learns_atoms", [False, True])
@pytest.mark.parametrize(("kind", "layers"), [("dense", 1), ("conv", 1), ("conv", 2)])
@pytest.mark.parametrize("part", PARTS)
def test_each_untied_part_gives_the_unrolled_gradients(part, kind, layers, learns_atoms, hooked):
    learn = PARTS if learns_atoms else PARTS[1:]
    net, signal = network(kind, layers, iterations=5, learn=learn, untied=[part])
    if hooked:
        net.stages[0].register_forward_hook(lambda *_: None)
    measurement = Matrix(torch.randn(4, 6)) if kind == "dense" else None
    data = signal if measurement is None else measurement(signal)
    compare(perturbed(net), lambda: gradients(net, data, measurement))


@pytest.mark.slow
@pytest.mark.parametrize("untied", [[], ["rho", "threshold"]])
def test_nested_repeats_give_the_unrolled_gradients(untied):
    net, signal = network("dense", iterations=70, learn=EVERYTHING, untied=untied)
    compare(net, lambda: gradients(net, signal, Mask(torch.arange(6) > 0)))


@pytest.mark.parametrize("hooked", [False, True])
def test_the_backward_pass_uses_the_tensors_of_a_functional_call(hooked):
    net, signal = network(untied=["threshold"], iterations=5)
    values = dict(perturbed(copy.deepcopy(net)).requires_grad_().named_parameters())
    if hooked:
        net.stages[0].register_forward_hook(lambda *_: None)

    def run():
        loss = functional_call(net, values, signal).sin().sum()
        return torch.autograd.grad(loss, list(values.values()), materialize_grads=True)

    compare(net, run)


def test_gradients_reach_a_kernel_and_a_tensor_from_outside():
    kernel, outside = torch.rand(3, 3).requires_grad_(), torch.ones(()).requires_grad_()

    class Noisy(nn.Module):
        def forward(self, target, step):
            return outside * nn.functional.dropout(target, 0.2)

    for shrinkage, wanted in ("soft", [kernel]), (Noisy(), [kernel, outside]):
        net, signal = network(shrinkage=shrinkage)

        def run(net=net, signal=signal, wanted=wanted):
            torch.manual_seed(1)
            return torch.autograd.grad(net(signal, Blur(kernel)).sin().sum(), wanted)

        compare(net, run)


def test_a_parameters_hook_sees_its_gradient_once():
    net, signal = network(iterations=9, gradient="checkpoint", learn=["rho"])
    seen = []
    net.stages[0].rho.raw.register_hook(seen.append)
    net(signal).sum().backward()
    assert len(seen) == 1


def test_autocast_holds_in_the_repeat():
    net = da.ADMMNet([da.ConvDictionary(1, 16, (3, 3))], iterations=4)
    signal, mask, found = torch.randn(2, 1, 8, 8), Mask(torch.rand(8, 8) > 0.3), []
    for net.gradient in ("unrolled", "checkpoint"):
        with torch.autocast("cpu", torch.bfloat16):
            loss = net(signal, mask).float().square().sum()
        found += torch.autograd.grad(loss, net.dictionaries[0].weight)
    assert (found[0] - found[1]).norm() < 0.05 * found[0].norm()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_compiles():
    net, signal = network("dense", iterations=2, untied=["rho"], gradient="checkpoint")
    compiled = torch.compile(net, backend="aot_eager")
    torch.testing.assert_close(gradients(compiled, signal), gradients(net, signal))
