"""A penalty that defines only ``prox`` gets everything that a built-in one has."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deepadmm as da
from deepadmm.io.penalties import read_shrinkage
from deepadmm.penalties import Penalty, TopK
from tests.problems import EVERYTHING, gradients, network, perturbed


@da.register
class Soft(Penalty):
    def prox(self, v, threshold):
        assert threshold.shape == v.shape
        return v.sign() * (v.abs() - threshold).relu()


@da.register
class Leaky(Penalty):
    convex = False

    def __init__(self):
        super().__init__()
        self.leak = nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def prox(self, v, threshold):
        return da.prox.soft(v, threshold).lerp(v, self.leak)


class Reweighted(Penalty):
    """Each position's threshold falls with the size of its last code."""

    convex, state_channels = False, 1

    def prox(self, v, threshold, state):
        code = da.prox.soft(v, threshold / (1 + state))
        return code, code.abs().mean(1, keepdim=True)


def twins(shrinkage, *arguments, **keywords):
    for each in (shrinkage, "soft"):
        torch.manual_seed(0)
        net, signal = network(*arguments, shrinkage=each, **keywords)
        yield perturbed(net)
    yield signal


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize(("kind", "layers"), [("dense", 1), ("conv", 1), ("conv", 3)])
def test_soft_thresholding_by_prox_is_the_built_in_one(kind, layers, gradient):
    options = {"learn": EVERYTHING, "untied": EVERYTHING, "gradient": gradient}
    own, built_in, signal = twins(Soft(), kind, layers, **options)
    assert_close(gradients(own, signal), gradients(built_in, signal))


def test_it_takes_weights_and_can_be_calibrated_and_solved():
    own, built_in, signal = twins(Soft(), "conv", batch=16)
    weights = torch.rand(16, 16, 2, 3)
    assert_close(own.encode(signal, weights=weights), built_in.encode(signal, weights=weights))
    (code,) = own.calibrate(signal, density=0.2).encode(signal)
    assert (code != 0).float().mean() == pytest.approx(0.2, rel=0.1)
    own, built_in, signal = twins(Soft(), "dense", threshold=0.3)
    found, expected = (net.solve(signal, tol=1e-8) for net in (own, built_in))
    assert_close(found.codes, expected.codes, atol=1e-5, rtol=0)


@pytest.mark.parametrize("penalty", [Soft(), Leaky(), TopK(3, nonnegative=True)])
def test_it_is_saved(penalty, tmp_path):
    net, signal = network(shrinkage=penalty, untied=["threshold"])
    da.save(perturbed(net), tmp_path / "net")
    assert torch.equal(da.load(tmp_path / "net")(signal), net(signal))


def test_its_parameters_are_learned_and_untied_with_the_threshold():
    penalty = Leaky()
    frozen, _ = network(shrinkage=penalty, learn=["dictionary"])
    assert not any(p.requires_grad for p in frozen.last_stage.z_updates.parameters())
    net, signal = network(shrinkage=penalty, untied=["threshold"])
    net(signal).square().sum().backward()
    assert len({stage.z_updates[0].shrinkage.leak.grad.item() for stage in net.stages}) == 4


@pytest.mark.parametrize("layers", [1, 2])
def test_a_state_passes_to_the_next_iteration(layers):
    net, signal = network("conv", layers, shrinkage=Reweighted())
    calls = []
    penalty = net.last_stage.z_updates[0].shrinkage
    with penalty.register_forward_hook(
        lambda _, given, result: calls.append((given[3], result[1]))
    ):
        expected = gradients(net, signal)
    calls = calls[::layers]
    assert not calls[0][0].any()
    assert calls[1][0].any()
    assert all(calls[k + 1][0] is calls[k][1] for k in range(3))
    net.gradient = "checkpoint"
    assert_close(gradients(net, signal), expected)


def test_a_missing_capability_is_named():
    with pytest.raises(ValueError, match="method prox, which Penalty does not define"):
        network(shrinkage=Penalty())
    net, signal = network(shrinkage=Soft())
    with pytest.raises(ValueError, match="method value, which Soft does not define"):
        net.last_stage.z_updates[0].penalty(signal)
    with pytest.raises(ValueError, match="solve needs a convex penalty, and TopK is not convex"):
        network(shrinkage=TopK(2))[0].solve(signal)
    stateful = Reweighted()
    stateful.convex = True
    with pytest.raises(ValueError, match="Reweighted is not stateless"):
        network(shrinkage=stateful)[0].solve(signal)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_top_k_is_the_best_of_all_supports(nonnegative):
    v, threshold = torch.randn(20, 5).double(), torch.rand(20, 5).double()
    supports = torch.tensor([s for s in np.ndindex(*[2] * 5) if sum(s) <= 2])[:, None]
    shrunk = (v if nonnegative else v.abs()).sub(threshold).relu() * v.sign()
    candidates = supports * shrunk
    costs = ((candidates - v).square() / 2 + threshold * candidates.abs()).sum(-1)
    best = candidates[costs.argmin(0), torch.arange(20)]
    assert_close(TopK(2, nonnegative=nonnegative).prox(v, threshold), best)


@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_top_k_limits_the_codes_at_each_position_and_learns(kind):
    net, signal = network(kind, shrinkage=read_shrinkage("TopK(2)"), threshold=0.0)
    assert ((net.encode(signal)[0] != 0).sum(1) == 2).all()
    assert torch.autograd.gradcheck(net, signal.requires_grad_(), fast_mode=True)


def test_top_k_recovers_a_planted_code():
    dictionary = da.DenseDictionary(32, 48).double()
    planted = torch.zeros(8, 48).double().scatter(1, torch.rand(8, 48).topk(3).indices, 1.0)
    net = da.ADMMNet(
        [dictionary], shrinkage=TopK(3), threshold=0.0, iterations=200, rho=1.0, relaxation=1.0
    )
    assert_close(net.encode(dictionary(planted))[0], planted, atol=1e-4, rtol=0)
