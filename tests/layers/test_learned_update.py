import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deepadmm as da
from deepadmm.layers import LearnedSignalUpdate, SignalStep
from deepadmm.penalties import Context
from tests.problems import EVERYTHING, network, perturbed

LEARN = [*EVERYTHING, "dual_gain"]


class Momentum(LearnedSignalUpdate):
    """Its state is the data and the last signal."""

    def __init__(self, hints=False):
        super().__init__()
        self.shares, self.hints = nn.Parameter(torch.rand(9, 3).double()), hints

    def forward(self, iteration, fit, state):
        (data, last), (trust, momentum, factor) = state, self.shares[iteration]
        signal = data.lerp(fit, trust) + momentum * (fit - last) / 4
        hint = fit.mean((1, 2, 3), keepdim=True) if self.hints else None
        return SignalStep(signal, 0.5 + factor, hint, (data, signal))


def result_and_gradients(net, update, signal):
    signal = signal.clone().requires_grad_()
    state, (_, last) = net.run_with(update, signal, (signal, signal))
    inputs = [signal, update.shares, *(p for p in net.parameters() if p.requires_grad)]
    loss = last.sin().sum() + state.codes[0].cos().sum()
    return state.variables(), torch.autograd.grad(loss, inputs, materialize_grads=True)


@pytest.mark.slow
@pytest.mark.parametrize("shrinkage", ["soft", "relu", Context(4)])
@pytest.mark.parametrize("untied", [["threshold"], LEARN])
@pytest.mark.parametrize("options", [{}, {"smooth": 2.0, "start": "forward"}])
def test_every_backend_and_gradient_mode_agrees(shrinkage, untied, options):
    net, signal = network(shrinkage=shrinkage, learn=LEARN, untied=untied, iterations=5, **options)
    net, update = perturbed(net), Momentum(hints=isinstance(shrinkage, Context))
    with da.backends.use("modules"):
        expected = result_and_gradients(net, update, signal)
    for net.gradient in ("unrolled", "checkpoint"):
        for name in ("modules", "fused"):
            with da.backends.use(name):
                assert_close(result_and_gradients(net, update, signal), expected)
    with torch.no_grad():
        assert_close(net.run_with(update, signal, (signal, signal))[0].variables(), expected[0])


def test_gradients_match_finite_differences():
    (net, signal), update = network("conv", 2, gradient="checkpoint"), Momentum()
    assert torch.autograd.gradcheck(
        lambda s: net(s, signal_update=update, signal_state=(s, s)),
        signal.requires_grad_(),
        fast_mode=True,
    )


def test_a_hook_sees_each_iteration_and_the_fused_backend_still_runs():
    (net, signal), update, seen = network(), Momentum(), []
    update.register_forward_hook(lambda _, given, step: seen.append((given[0], step.signal)))
    arguments = {"signal_update": update, "signal_state": (signal, signal)}
    assert da.backends.which(net, signal, **arguments) == "fused"
    assert net(signal, **arguments) is seen[-1][1]
    assert [iteration for iteration, _ in seen] == [0, 1, 2, 3]


def test_what_cannot_run_is_named():
    net, signal = network()
    with pytest.raises(ValueError, match=r"must be a layers\.LearnedSignalUpdate, got Identity"):
        net(signal, signal_update=nn.Identity())
    with pytest.raises(ValueError, match="not both"):
        net(signal, signal_update=Momentum(), steer=print)
    bare = type("Bare", (LearnedSignalUpdate,), {"forward": lambda self, k, fit, state: fit})
    with pytest.raises(ValueError, match="Bare must return a SignalStep"):
        net(signal, signal_update=bare())
    net.gradient = "implicit"
    with pytest.raises(ValueError, match="also works with 'checkpoint'"):
        net(signal, signal_update=Momentum())
