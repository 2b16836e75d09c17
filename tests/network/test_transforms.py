"""torch.func and forward mode give autograd's derivatives, and leave the network as it was."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import deepadmm as da
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix
from tests.problems import EVERYTHING, network, perturbed

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:`torch.jit")


class OwnDictionary(da.DenseDictionary):
    def forward(self, code):
        return super().forward(code.flip(1))


class OwnMask(Mask):
    def forward(self, signal):
        return super().forward(signal * torch.arange(1, 7))


def coder(kind, layers=1, measurement=None, **arguments):
    net, signal = network(kind, layers, **{"learn": EVERYTHING, "iterations": 3, **arguments})
    return net, signal if measurement is None else measurement(signal), measurement


def around(dictionary, shape, measurement=None):
    signal = torch.randn(shape, dtype=torch.float64)
    net = da.ADMMNet([dictionary], iterations=2, learn=EVERYTHING, untied=["rho"]).double()
    return net, signal if measurement is None else measurement(signal), measurement


def image_model(kind, second):
    net = da.ADMMNet([da.ConvDictionary(1, 4, (2, 2), stride=2)], iterations=2, untied="threshold")
    return kind(net).double(), torch.rand(1, 3, 16, 16, dtype=torch.float64), second


CASES = {
    "tied": lambda: coder("dense"),
    "untied thresholds": lambda: coder("conv", untied=["threshold"]),
    "untied dictionaries": lambda: coder("conv", untied=["dictionary"], shrinkage="relu"),
    "all untied": lambda: coder("dense", 2, untied=EVERYTHING, shrinkage="firm"),
    "frozen": lambda: coder("dense", learn=["rho"], untied=["rho"]),
    "a schedule": lambda: coder("conv", 3, relaxation=[1.0, 1.3, 1.6]),
    "a zero threshold": lambda: coder("dense", threshold=[0.0] + [0.1] * 8, untied=["mu"]),
    "checkpoint": lambda: coder("conv", 2, untied=["rho"], gradient="checkpoint"),
    "mask": lambda: coder("conv", 2, Mask(torch.rand(4, 6) > 0.3), untied=["mu"]),
    "matrix": lambda: coder("dense", 1, Matrix(torch.randn(4, 6)), untied=["rho"]),
    "blur": lambda: coder("conv", 1, Blur(torch.rand(3, 3), weight=5.0)),
    "fourier": lambda: coder("conv", 1, Fourier(torch.rand(4, 6) > 0.3)),
    "jpeg": lambda: around(da.ConvDictionary(1, 2, (2, 2)), (1, 1, 8, 8), Jpeg(torch.ones(8, 8))),
    "complex": lambda: around(da.ConvDictionary(2, 3, (3,), complex=True), (1, 2, 6)),
    "own dictionary": lambda: around(OwnDictionary(4, 5), (2, 4)),
    "own measurement": lambda: coder("dense", 1, OwnMask(torch.arange(6) > 1), iterations=2),
    "denoiser": lambda: image_model(Denoiser, 0.1),
    "inpainter": lambda: image_model(Inpainter, torch.rand(16, 16) > 0.3),
    "jpeg restorer": lambda: image_model(JpegRestorer, torch.full((8, 8), 20.0)),
}


def every_tensor(model):
    return [*model.named_parameters(remove_duplicate=False), *model.named_buffers()]


def assert_same_tensors(before, after):
    assert [(name, id(x)) for name, x in before] == [(name, id(x)) for name, x in after]


def dot(left, right):
    return sum((a.conj() * b).real.sum() for a, b in zip(left, right, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_transform_agrees_with_autograd(case):
    model, signal, second = CASES[case]()
    before, other = every_tensor(model), perturbed(copy.deepcopy(model))
    names = [name for name, _ in model.named_parameters()]

    def loss(signal, *values):
        output = func.functional_call(
            model, dict(zip(names, values, strict=True)), (signal, second)
        )
        return output.real.sin().sum()

    inputs = [signal.clone(), *other.parameters()]
    value = other.requires_grad_()(inputs[0].requires_grad_(), second).real.sin().sum()
    slopes = torch.autograd.grad(value, inputs, create_graph=True, materialize_grads=True)
    point, way = (tuple(make(x) for x in inputs) for make in (torch.detach, torch.randn_like))
    bends = torch.autograd.grad(dot(slopes, way), inputs, materialize_grads=True)
    gradient = func.grad(loss, tuple(range(len(point))))

    def close(found, expected):
        torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)

    close(func.jvp(loss, point, way), (value, dot(slopes, way)))
    close(func.jvp(gradient, point, way), (slopes, bends))
    with forward_ad.dual_level():
        dual = loss(*map(forward_ad.make_dual, point, way))
        close(forward_ad.unpack_dual(dual).tangent, dot(slopes, way))
    ensemble = [
        torch.stack(pair) for pair in zip(point, [signal, *model.parameters()], strict=True)
    ]
    close([each[0] for each in torch.vmap(gradient)(*ensemble)], list(slopes))
    with torch.no_grad():
        close(torch.vmap(loss)(*ensemble)[1], model(signal, second).real.sin().sum())
    assert_same_tensors(before, every_tensor(model))


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_hessians_and_batched_gradients(gradient):
    net, signal = network("dense", gradient=gradient, untied=["threshold"])

    def loss(signal):
        return net(signal).sin().sum()

    older = torch.autograd.functional
    torch.testing.assert_close(func.hessian(loss)(signal), older.hessian(loss, signal))
    torch.testing.assert_close(
        func.jacfwd(net)(signal), older.jacobian(net, signal, vectorize=True)
    )


def test_a_measurements_own_tensor_can_be_mapped_and_differentiated():
    net, signal = network()
    kernels, masks = torch.rand(2, 3, 3).double(), torch.rand(2, 4, 6) > 0.3
    matrices, data = torch.randn(2, 5, 24).double(), torch.randn(2, 5).double()
    runs = [
        (lambda kernel: net(signal, Blur(kernel)), kernels),
        (lambda matrix: net(data, Matrix(matrix, signal_shape=(1, 4, 6))), matrices),
        (lambda mask: net(signal, Mask(mask)), masks),
    ]
    for run, values in runs:
        torch.testing.assert_close(torch.vmap(run)(values), torch.stack(list(map(run, values))))
    for run, (point, way) in runs[:2]:
        difference = (run(point + 1e-6 * way) - run(point - 1e-6 * way)) / 2e-6
        torch.testing.assert_close(
            func.jvp(run, (point,), (way,))[1], difference, atol=1e-5, rtol=0
        )


def test_a_denoiser_estimates_its_noise_under_vmap():
    model = image_model(Denoiser, None)[0]
    images = torch.rand(2, 3, 32, 32, dtype=torch.float64)
    images[0] = images[0, 0]
    torch.testing.assert_close(torch.vmap(model)(images[:, None])[:, 0], model(images))


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.9, dtype=torch.float64))
        self.register_buffer("offset", torch.tensor(0.1, dtype=torch.float64))

    def forward(self, target, step):
        return self.gain * target + self.offset


@pytest.mark.parametrize("untied", [[], ["rho"]])
def test_functional_call_by_any_names_inside_a_users_module(untied):
    model = nn.Sequential(network("dense", 2, shrinkage=Scaled(), untied=untied)[0])
    signal, before = torch.randn(2, 6).double(), every_tensor(model)
    other = perturbed(copy.deepcopy(model))
    for values, keywords in [
        ({**dict(other.named_parameters()), **dict(other.named_buffers())}, {"strict": True}),
        (other.state_dict(keep_vars=True), {}),
        (other.state_dict(), {"tie_weights": False}),
    ]:
        found = func.functional_call(model, values, signal, **keywords)
        torch.testing.assert_close(found, other(signal))
        assert_same_tensors(before, every_tensor(model))


def test_a_tied_part_is_one_module_under_every_name():
    net, _ = network(untied=["rho"])
    assert net.stages[2].z_updates[0] is net.stages[0].z_updates[0]
    for name, module in net.named_modules(remove_duplicate=False):
        assert net.get_submodule(name) is module


@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
def test_the_implicit_gradient_says_what_it_cannot_do():
    net, signal = network("dense", gradient="implicit")

    def loss(signal):
        return net(signal).sum()

    attempts = [
        lambda: func.grad(loss)(signal),
        lambda: func.hessian(loss)(signal),
        lambda: torch.no_grad()(func.jvp)(net, (signal,), (signal,)),
        lambda: torch.vmap(net)(signal[None]),
        lambda: torch.autograd.functional.hessian(loss, signal),
    ]
    for attempt in attempts:
        with pytest.raises((ValueError, RuntimeError), match="gradient='implicit'"):
            attempt()
    with torch.no_grad():
        torch.testing.assert_close(torch.vmap(net)(signal[None])[0], net(signal))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["hessian", "jacfwd"])
def test_the_first_use_of_the_package_may_be_inside_a_transform(transform):
    code = f"""
import torch, deepadmm as da
atoms, signal = torch.randn(4, 6).double(), torch.randn(1, 4).double()
def cost(s):
    return da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], iterations=2)(s).square().sum()
found, plain = torch.func.{transform}(cost)(signal), torch.autograd.functional
expected = {"plain.hessian" if transform == "hessian" else "plain.jacobian"}(cost, signal)
torch.testing.assert_close(found, expected)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
def test_a_derivative_by_atoms_that_are_copied_is_refused(transform):
    def cost(atoms):
        return da.ADMMNet([da.DenseDictionary.from_tensor(atoms)])(torch.ones(1, 4)).sum()

    with pytest.raises(ValueError, match="functional_call"):
        transform(cost)(torch.randn(4, 6))
