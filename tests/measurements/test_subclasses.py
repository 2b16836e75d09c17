"""W is what calling the measurement does, whatever closed form its class inherited."""

import pytest
import torch

from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix, Measurement
from tests.problems import gradients, network

SHAPE = (1, 4, 6)
GAINS = torch.linspace(0.5, 2, 24, dtype=torch.float64).reshape(SHAPE)
ARGUMENTS = {
    Mask: lambda: ([torch.rand(SHAPE) > 0.4], {}),
    Fourier: lambda: ([torch.rand(SHAPE) > 0.4], {}),
    Blur: lambda: ([torch.rand(2, 3)], {}),
    Matrix: lambda: ([torch.randn(9, 24) / 3], {"signal_shape": SHAPE}),
}


def changed(kind, how, weight):
    """A measurement that scales the signal first, and the plain one."""
    arguments, keywords = ARGUMENTS[kind]()
    plain = kind(*arguments, weight=weight, **keywords)

    class Forward(kind):
        def forward(self, signal):
            return plain(GAINS * signal)

    class Both(Forward):
        def adjoint(self, data):
            return GAINS * plain.adjoint(data)

    own = {"forward": Forward, "both": Both}.get(how, kind)(*arguments, weight=weight, **keywords)
    if how == "hook":
        own.register_forward_pre_hook(lambda _, inputs: GAINS * inputs[0])
    elif how == "assignment":
        own.forward = lambda signal: plain(GAINS * signal)
    return own, plain


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 3.0])
@pytest.mark.parametrize("how", ["forward", "both", "hook", "assignment"])
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_the_changed_map_is_the_one_that_is_solved(kind, how, weight):
    own, plain = changed(kind, how, weight)
    basis = torch.eye(24, dtype=torch.float64).reshape(24, *SHAPE)
    same = Matrix(plain(GAINS * basis).flatten(1).T, weight=weight, signal_shape=SHAPE)
    net, signal = network()
    data = own(signal)
    found, expected = gradients(net, data, own), gradients(net, data.flatten(1), same)
    torch.testing.assert_close([found[0], *found[2:]], [expected[0], *expected[2:]])
    with torch.inference_mode():
        torch.testing.assert_close(net(data, own), expected[0])


def test_an_own_inverse_is_used_until_a_subclass_changes_the_map():
    class Halved(Measurement):
        forward = adjoint = staticmethod(lambda values: values / 2)

        def normal_inverse(self, mu, weight, like):
            asked.append(type(self))
            return lambda signal: signal / (mu + weight / 4)

    class Doubled(Halved):
        forward = adjoint = staticmethod(lambda values: values * 2)

    (net, signal), asked = network(), []
    for own, gain in (Halved(), 0.5), (Doubled(), 2.0):
        torch.testing.assert_close(net(signal, own), net(signal, Blur(torch.full((1, 1), gain))))
    assert asked == [Halved]


def test_jpeg_takes_another_orthonormal_transform_and_refuses_the_rest():
    net, table = network()[0], torch.ones(8, 8)
    data, own = torch.randn(1, 1, 8, 8, dtype=torch.float64), Jpeg(table)
    with own.register_forward_hook(lambda _, inputs, output: -output):
        torch.testing.assert_close(net(data, own), net(-data, Jpeg(table)))
    own.register_forward_hook(lambda _, inputs, output: 2 * output)
    with pytest.raises(ValueError, match="override project"):
        net(data, own)
