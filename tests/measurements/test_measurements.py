import numpy as np
import pytest
import scipy.fft
import torch

import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix, Measurement
from tests import reference
from tests.problems import gradients, network, uneven

SHAPE = (1, 4, 6)


def with_matrix(kind, weight):
    """A measurement of signals of SHAPE, the same map as a matrix, and the rows of s that count."""
    mask = torch.rand(SHAPE) > 0.4
    seen = mask.flatten().numpy()
    if kind == "mask":
        return Mask(mask, weight=weight), np.eye(24)[seen], seen
    if kind == "fourier":
        waves = np.kron(np.fft.fft(np.eye(4), norm="ortho"), np.fft.fft(np.eye(6), norm="ortho"))
        return Fourier(mask, weight=weight), waves[seen], seen
    if kind == "blur":
        kernel = torch.tensor([[0.1, 0.6, 0.05], [0.02, 0.1, 0.13]], dtype=torch.float64)
        matrix, _ = reference.convolution_matrix(kernel[None, None].numpy(), (1, 1), SHAPE[1:])
        return Blur(kernel, weight=weight), matrix, slice(None)
    dtype = torch.cdouble if kind == "complex matrix" else torch.float64
    matrix = torch.randn(30 if kind == "tall matrix" else 9, 24, dtype=dtype) / 5
    return Matrix(matrix, weight=weight, signal_shape=SHAPE), matrix.numpy(), slice(None)


KINDS = ["mask", "fourier", "blur", "matrix", "tall matrix", "complex matrix"]


# Two tiny filters leave some minimisers nearly flat, so the value settles long before the codes.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("weight", [None, 3.0])
@pytest.mark.parametrize("kind", KINDS)
def test_solve_reaches_the_optimum_of_cvxpy(kind, weight, complex):
    dictionary = uneven(da.ConvDictionary(1, 2, (2, 3), complex=complex))
    measurement, W, seen = with_matrix(kind, weight)
    data = measurement(torch.randn(1, *SHAPE, dtype=dictionary.atoms().dtype))
    net = da.ADMMNet([dictionary], threshold=0.2, mu=1.5)

    result = net.solve(data, measurement, tol=1e-6, max_iterations=3000)

    layers, s = reference.dense_layers([dictionary], SHAPE), data.flatten().numpy()[seen]
    best = reference.optimum(layers, s, b=[0.2], mu=[1.5], W=W, weight=weight)
    assert result.objective.item() == pytest.approx(best, rel=1e-6)
    assert result.signal.is_complex() == complex


@pytest.mark.parametrize("kind", KINDS)
def test_complex_iterates_equal_the_dense_transcription(kind):
    dictionary = uneven(da.ConvDictionary(1, 2, (2, 3), complex=True))
    measurement, W, seen = with_matrix(kind, None)
    data = measurement(torch.randn(1, *SHAPE, dtype=torch.cdouble))
    net = da.ADMMNet([dictionary], threshold=0.2, mu=1.5, rho=0.6, iterations=5, relaxation=1.3)
    layers, s = reference.dense_layers([dictionary], SHAPE), data.flatten().numpy()[seen]
    *_, (z0, _) = reference.iterates(layers, s, b=[0.2], mu=[1.5], rho=0.6, alphas=[1.3] * 5, W=W)
    np.testing.assert_allclose(net(data, measurement).detach().flatten(), z0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 3.0])
@pytest.mark.parametrize("kind", KINDS)
def test_a_measurement_with_only_its_two_maps_gives_the_same_result(kind, weight):
    known, _, _ = with_matrix(kind, weight)

    class Own(Measurement):
        forward, adjoint = staticmethod(known.forward), staticmethod(known.adjoint)

    net, signal = network()
    data = known(signal)
    torch.testing.assert_close(
        gradients(net, data, Own(weight=weight)), gradients(net, data, known)
    )


def test_jpeg_reaches_the_optimum_of_cvxpy():
    dictionary = uneven(da.ConvDictionary(1, 4, (3, 3), stride=2))
    table = 0.5 + torch.rand(8, 8, dtype=torch.float64)
    jpeg, signal = Jpeg(table), torch.randn(1, 1, 8, 16, dtype=torch.float64)
    cosines = scipy.fft.dct(np.eye(8), norm="ortho", axis=0)
    W = np.kron(cosines, np.kron(np.eye(2), cosines))
    data, half = jpeg.quantise(signal), table.tile(1, 2).flatten().numpy() / 2
    assert (np.abs(W @ signal.flatten().numpy() - data.flatten().numpy()) <= half).all()

    result = da.ADMMNet([dictionary]).solve(data, jpeg, tol=1e-6, max_iterations=3000)

    layers = reference.dense_layers([dictionary], (1, 8, 16))
    best = reference.optimum(layers, data.flatten().numpy(), b=[0.1], mu=[1], W=W, half_width=half)
    assert result.objective.item() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("kind", [Mask, Fourier])
def test_each_sample_has_its_own_mask_and_hidden_entries_are_ignored(kind):
    net, signal = network(batch=3)
    masks = torch.rand(signal.shape) > 0.4
    data = kind(masks)(signal)
    together = net(torch.where(masks, data, torch.nan), kind(masks))
    alone = [net(data[None, index], kind(masks[index])) for index in range(3)]
    torch.testing.assert_close(together, torch.cat(alone))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mask(torch.ones(5, 5)), "mask of shape"),
        (lambda: Mask(torch.full((4, 6), 0.5)), "mask must hold only 0 and 1"),
        (lambda: Mask(torch.ones(4, 6), weight=0), "weight"),
        (lambda: Fourier(torch.ones(3, 1, 4, 6)), "mask of shape"),
        (lambda: Matrix(torch.ones(3, 24)), r"signal must have shape \(batch, 3\)"),
        (lambda: Matrix(torch.ones(3, 24), signal_shape=(5, 5)), "signal_shape"),
        (lambda: Blur(torch.ones(9, 9)), "kernel of shape"),
        (lambda: Jpeg(torch.ones(8, 8)), "multiples of 8"),
        (lambda: Jpeg(torch.zeros(8, 8)), "table must hold positive"),
        (lambda: torch.ones(4, 6), "measurement must be a Measurement"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    net, signal = network()
    with pytest.raises(ValueError, match=message):
        net(signal, make())
