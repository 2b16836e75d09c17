import pytest
import torch
from torch.func import functional_call

import deepadmm as da
from deepadmm.measurements import Mask
from tests.problems import EVERYTHING, gradients, network, perturbed


def as_function(net, signal, measurement=None):
    """The network as a function of its input and every parameter, and those tensors."""
    parameters = {name: p for name, p in net.named_parameters() if p.requires_grad}

    def function(signal, *values):
        replaced = dict(zip(parameters, values, strict=True))
        return functional_call(net, replaced, (signal, measurement))

    return function, [x.detach().clone().requires_grad_() for x in (signal, *parameters.values())]


def maybe_mask(signal, hide):
    return Mask(torch.rand(signal.shape) > 0.3) if hide else None


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("shrinkage", ["soft", "relu", "firm"])
@pytest.mark.parametrize(("kind", "layers"), [("dense", 1), ("dense", 2), ("conv", 1), ("conv", 3)])
def test_gradcheck_for_the_input_and_every_parameter(kind, layers, shrinkage, hide):
    names = [*EVERYTHING, "dual_gain"]
    untied = names if hide or layers == 1 else []
    net, signal = network(
        kind, layers, shrinkage=shrinkage, learn=names, untied=untied, iterations=3
    )
    function, inputs = as_function(perturbed(net), signal, maybe_mask(signal, hide))
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.slow
def test_gradcheck_for_a_complex_network():
    net = da.ADMMNet([da.ConvDictionary(2, 3, (3,), complex=True).double()], iterations=3)
    function, inputs = as_function(net, torch.randn(1, 2, 6, dtype=torch.cdouble))
    assert torch.autograd.gradcheck(function, inputs)


def test_second_derivatives():
    net, signal = network("dense", learn=EVERYTHING, iterations=3)
    assert torch.autograd.gradgradcheck(*as_function(net, signal), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("shrinkage", ["soft", "relu"])
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize("iterations", [1, 2, 3, 6])
def test_the_fused_iterations_equal_the_modules(iterations, kind, shrinkage, hide):
    names = [*EVERYTHING, "dual_gain"]
    atoms = 9 if kind == "dense" else 16
    threshold = torch.rand(atoms) / 5
    net, signal = network(
        kind,
        iterations=iterations,
        shrinkage=shrinkage,
        learn=names,
        untied=names,
        threshold=threshold,
    )
    measurement = maybe_mask(signal, hide)
    fused = gradients(perturbed(net), signal, measurement)
    net.stages[0].register_forward_hook(lambda *arguments: None)
    torch.testing.assert_close(fused, gradients(net, signal, measurement), atol=1e-11, rtol=1e-10)


@pytest.mark.parametrize("untied", [[], EVERYTHING])
@pytest.mark.parametrize("layers", [1, 2])
def test_checkpointing_gives_the_unrolled_gradients(layers, untied):
    net, signal = network("conv", layers, iterations=7, learn=EVERYTHING, untied=untied)
    measurement = maybe_mask(signal, True)
    expected = gradients(perturbed(net), signal, measurement)
    net.gradient = "checkpoint"
    torch.testing.assert_close(gradients(net, signal, measurement), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("layers", "hide"), [(1, False), (1, True), (2, False)])
def test_the_implicit_gradient_agrees_with_long_unrolling_and_finite_differences(layers, hide):
    net, signal = network(
        "dense", layers, iterations=500, threshold=0.2, rho=0.4, relaxation=1.5, learn=EVERYTHING
    )
    measurement = Mask(torch.arange(6) > 0) if hide else None
    expected = gradients(net, signal, measurement)
    net.gradient = "implicit"
    found = gradients(net, signal, measurement)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)

    direction = torch.randn_like(signal)
    with torch.no_grad():
        ends = [net(signal + h * direction, measurement).sin().sum().item() for h in (1e-6, -1e-6)]
    assert (found[1] * direction).sum().item() == pytest.approx(
        (ends[0] - ends[1]) / 2e-6, abs=1e-5
    )


@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
def test_the_implicit_gradient_warns_until_it_is_right():
    net, signal = network("dense", batch=8, threshold=0.2, gradient="implicit", iterations=1000)
    right = gradients(net, signal)
    for net.iterations in (1, 10):
        with pytest.warns(da.ConvergenceWarning, match="far from it"):
            assert (gradients(net, signal)[2] - right[2]).norm() > 0.1 * right[2].norm()


def test_the_implicit_gradient_warns_when_only_its_adjoint_is_unsettled():
    """A zero signal is its own fixed point from the start."""
    net, signal = network("dense", rho=10.0, gradient="implicit", shrinkage=Unshrunk())
    with pytest.warns(da.ConvergenceWarning, match="adjoint"):
        gradients(net, 0 * signal)


class Unshrunk(torch.nn.Module):
    def forward(self, target, step):
        return target


def saved_entries(gradient, iterations):
    net, signal = network(gradient=gradient, iterations=iterations)
    sizes = []

    def count(tensor):
        sizes.append(tensor.numel())
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        net(signal)
    return sum(sizes)


def test_the_implicit_graph_does_not_grow_with_depth():
    assert saved_entries("implicit", 200) == saved_entries("implicit", 20)
    assert saved_entries("unrolled", 60) > 2.5 * saved_entries("unrolled", 20)
    assert saved_entries("checkpoint", 60) < saved_entries("unrolled", 60) / 4


@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", [(6, 6), (6, 1, 3, 3)])
def test_zero_and_duplicate_atoms_give_finite_gradients(shape, complex, gradient):
    atoms = torch.randn(shape, dtype=torch.cfloat if complex else torch.float32)
    atoms[0], atoms[1] = 0, atoms[2]
    if atoms.ndim == 2:
        dictionary, signal = da.DenseDictionary.from_tensor(atoms.T), torch.randn(2, 6)
    else:
        dictionary, signal = da.ConvDictionary.from_tensor(atoms), torch.randn(2, 1, 6, 6)
    signal[0] = 0
    net = da.ADMMNet([dictionary], learn=EVERYTHING, gradient=gradient)
    net(signal).real.square().sum().backward()
    assert all(p.grad.isfinite().all() for p in net.parameters())
    assert dictionary.weight.grad.any()


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", [(5, 8), (8, 5)])
def test_a_frozen_matrix_gives_the_same_steps_from_one_eigenbasis(shape, complex):
    dictionary = da.DenseDictionary(*shape, complex=complex).double()
    signal, results = torch.randn(3, shape[0], dtype=dictionary.atoms().dtype), []
    for learn in (["rho"], ["rho", "dictionary"]):
        net = da.ADMMNet([dictionary], iterations=3, learn=learn, untied=["rho"])
        rhos = [stage.rho.raw for stage in net.stages]
        for step, rho in enumerate(rhos):
            rho.data += step
        output = net(signal)
        results.append([output, *torch.autograd.grad(output.abs().square().sum(), rhos)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("kind", ["dense", "conv"])
@pytest.mark.parametrize("shrinkage", ["soft", "relu"])
def test_the_iterations_give_the_same_without_gradients(kind, shrinkage, hide):
    names = [*EVERYTHING, "dual_gain"]
    net, signal = network(kind, learn=names, untied=names, shrinkage=shrinkage)
    measurement = Mask(torch.rand(signal.shape) > 0.3) if hide else None
    expected = perturbed(net).encode(signal, measurement)
    with torch.inference_mode():
        torch.testing.assert_close(net.encode(signal, measurement), expected)
