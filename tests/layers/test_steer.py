import copy

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.penalties import Context
from tests.problems import EVERYTHING, network, perturbed

LEARN = [*EVERYTHING, "dual_gain"]
ALL_BUT_ATOMS = [name for name in LEARN if name != "dictionary"]


def result_and_gradients(net, signal):
    factor = torch.tensor([0.7, 1.5]).double()
    result = net(signal[:2], steer=lambda k, fit: (signal[:2].lerp(fit, 0.1 * k + 0.3), factor))
    learned = [p for p in net.parameters() if p.requires_grad]
    return result, torch.autograd.grad(result.square().sum(), learned, materialize_grads=True)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("shrinkage", ["soft", Context(4)])
@pytest.mark.parametrize("smooth", [None, 2.0])
def test_handing_the_signal_back_is_the_plain_network(layers, shrinkage, smooth):
    net, signal = network("conv", layers, shrinkage=shrinkage, smooth=smooth)
    net, fits = perturbed(net), {}
    net(signal, steer=lambda k, fit: (fits.update({k: fit}) or signal, None))
    assert list(fits) == list(range(net.iterations))
    assert_close(fits[net.iterations - 1], net(signal))


@pytest.mark.slow
@pytest.mark.parametrize("untied", [[], ["threshold"], ALL_BUT_ATOMS, LEARN])
@pytest.mark.parametrize("options", [{}, {"smooth": 2.0}, {"start": "forward"}])
def test_the_fast_path_matches_the_layers(untied, options):
    net, signal = network("conv", 1, shrinkage=Context(4), learn=LEARN, untied=untied, **options)
    net = perturbed(net)
    slow = copy.deepcopy(net)
    slow.stages[0].x_updates[0].register_forward_hook(lambda *_: None)
    assert_close(result_and_gradients(net, signal), result_and_gradients(slow, signal))


@pytest.mark.parametrize(
    ("dictionary", "shape"),
    [
        (lambda: da.DenseDictionary(6, 9), (6,)),
        (lambda: da.DenseDictionary(9, 6), (9,)),
        (lambda: da.ConvDictionary(1, 3, (5,)), (1, 16)),
        (lambda: da.ConvDictionary(2, 3, (1, 3)), (2, 6, 7)),
        (lambda: da.ConvDictionary(2, 3, (4, 4), stride=2), (2, 8, 10)),
        (lambda: da.ConvDictionary(2, 12, (4, 4), stride=2), (2, 8, 10)),
        (lambda: da.ConvDictionary(1, 6, (4, 4), stride=2), (1, 96, 90)),
    ],
)
@pytest.mark.parametrize("smooth", [None, 2.0])
@torch.no_grad()
def test_the_fast_path_leaves_the_layers_whole_state(dictionary, shape, smooth):
    options = {"learn": LEARN, "untied": ALL_BUT_ATOMS, "iterations": 4, "smooth": smooth}
    net = perturbed(da.ADMMNet([dictionary()], shrinkage=Context(4), **options).double())
    signal, factor = torch.randn(2, *shape).double(), torch.tensor([0.7, 1.5]).double()

    def state():
        return net.unrolled_state(signal, None, steer=lambda _, e: (e.lerp_(signal, 0.5), factor))

    fast = state()
    net.stages[0].x_updates[0].register_forward_hook(lambda *_: None)
    assert_close(fast, state())


@pytest.mark.parametrize("hint", [torch.zeros(3, 1, 1), torch.zeros(1, 1, 1, 1, 1), 0.5])
def test_a_hint_that_does_not_fit_the_maps_is_named(hint):
    net, signal = network("conv", 1, shrinkage=Context(4), untied=["threshold"])
    with pytest.raises(ValueError, match=r"steer's hint (has shape|must be a tensor)"):
        net(signal, steer=lambda _, fit: (fit, None, hint))


@pytest.mark.parametrize("is_fast", [False, True])
def test_a_hint_is_a_bias_on_the_next_contexts_maps(is_fast):
    net, signal = network("conv", 1, shrinkage=Context(4), untied=["threshold"])
    net, bias = perturbed(net), torch.randn(4).double()
    biased = copy.deepcopy(net)
    biased.stages[1].z_updates[0].shrinkage.gather.bias.data += bias
    if not is_fast:
        net.stages[0].x_updates[0].register_forward_hook(lambda *_: None)
    hints = {0: bias.reshape(4, *[1] * (signal.ndim - 2))}
    found = net.unrolled_state(signal, None, steer=lambda k, _: (signal, None, hints.get(k))).codes
    assert_close(found, biased.encode(signal))
    assert not torch.allclose(found[0], net.encode(signal)[0])


@pytest.mark.slow
def test_refilling_the_holes_converges_to_the_masked_problems_answer():
    net, signal = network("dense", 1, iterations=3000)
    known = torch.rand(signal.shape) < 0.7
    with torch.no_grad():
        filled = net(signal * known, steer=lambda _, fit: (signal.where(known, fit), None))
    exact = net.solve(signal, da.measurements.Mask(known), tol=1e-10)
    assert_close(filled, exact.signal, atol=1e-4, rtol=0)


def test_what_cannot_be_steered_is_refused():
    net, signal = network("conv", 1)
    with pytest.raises(ValueError, match="place of a measurement"):
        net(signal, da.measurements.Mask(signal > 0), steer=lambda _, fit: (fit, None))
    with pytest.raises(ValueError, match="steer must return"):
        net(signal, steer=lambda _, fit: fit)
    with pytest.raises(ValueError, match="one for each sample"):
        net(signal, steer=lambda _, fit: (fit, fit))
    with pytest.raises(ValueError, match="hint needs a Context"):
        net(signal, steer=lambda _, fit: (fit, None, fit))
    net.gradient = "checkpoint"
    with pytest.raises(ValueError, match="gradient 'unrolled'"):
        net(signal, steer=lambda _, fit: (fit, None))
