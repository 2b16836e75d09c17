"""The update of z₀ keeps its digits in float32, however heavy the weight."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Mask, Matrix, Measurement

SHAPE = (1, 4, 6)


class OwnMaps(Measurement):
    def __init__(self, matrix, weight):
        super().__init__(weight=weight)
        self.matrix = matrix

    def forward(self, signal):
        return signal.flatten(1) @ self.matrix.T.to(signal)

    def adjoint(self, data):
        return (data @ self.matrix.to(data)).unflatten(1, SHAPE)


class OwnInverse(OwnMaps):
    """Woodbury's identity, which cancels."""

    used = False

    def normal_inverse(self, mu, weight, like):
        self.used, matrix = True, self.matrix.to(like)
        small = torch.linalg.inv(matrix @ matrix.T + mu / weight * torch.eye(len(matrix)))
        return lambda signal: (signal - self.adjoint(self(signal) @ small)) / mu


def learned(weight):
    return Matrix(torch.randn(9, 24).requires_grad_(), weight=weight, signal_shape=SHAPE)


KINDS = {
    "mask": lambda w: Mask(torch.rand(SHAPE) > 0.5, weight=w),
    "fourier": lambda w: Fourier(torch.rand(SHAPE) > 0.5, weight=w),
    "blur with zeros": lambda w: Blur(torch.ones(2, 2) / 4, weight=w),
    "wide": lambda w: Matrix(torch.randn(9, 24), weight=w, signal_shape=SHAPE),
    "tall": lambda w: Matrix(torch.randn(30, 24), weight=w, signal_shape=SHAPE),
    "complex": lambda w: Matrix(torch.randn(5, 24).cfloat() * 1j, weight=w, signal_shape=SHAPE),
    "repeated rows": lambda w: Matrix(torch.randn(5, 24).tile(2, 1), weight=w, signal_shape=SHAPE),
    "tall of low rank": lambda w: Matrix(
        torch.randn(5, 24).tile(6, 1), weight=w, signal_shape=SHAPE
    ),
    "learned": learned,
    "own maps": lambda w: OwnMaps(torch.randn(9, 24) / 5, w),
    "own inverse": lambda w: OwnInverse(torch.randn(9, 24) / 5, w),
}


@pytest.mark.parametrize("weight", [1.0, 1e4, 1e6, 1e8])
@pytest.mark.parametrize("kind", KINDS)
def test_the_update_equals_least_squares_in_float64(kind, weight):
    measurement, fit = KINDS[kind](weight), torch.randn(1, *SHAPE)
    data, mu = measurement(torch.randn(1, *SHAPE)).detach(), torch.tensor(1.5)
    found = measurement.prepare_signal_solve(mu, torch.tensor(1.0), fit)(fit, data).detach()

    basis = torch.eye(24, dtype=torch.float64).reshape(24, *SHAPE)
    W, s = measurement(basis).detach().flatten(1).T.numpy(), data.flatten().numpy()
    rows = np.vstack([W.real, W.imag, np.eye(24) * (1.5 / weight) ** 0.5])
    right = np.concatenate([s.real, s.imag, fit.flatten().double().numpy() * (1.5 / weight) ** 0.5])
    np.testing.assert_allclose(found.flatten(), np.linalg.lstsq(rows, right)[0], atol=2e-5)
    assert getattr(measurement, "used", True)


@pytest.mark.parametrize("kind", KINDS)
def test_normal_inverse_inverts(kind):
    measurement, signal = KINDS[kind](None), torch.randn(2, *SHAPE, dtype=torch.float64)
    mu, weight = signal.new_tensor(1.5), signal.new_tensor(3.0)
    normal = mu * signal + weight * measurement.adjoint(measurement(signal)).real
    torch.testing.assert_close(measurement.normal_inverse(mu, weight, signal)(normal), signal)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, 1e4, 1e6])
def test_solve_under_a_wide_matrix_agrees_with_float64(weight):
    atoms = da.DenseDictionary(32, 64).to_tensor().detach()
    signals = (torch.randn(4, 64) * (torch.rand(4, 64) < 0.08)) @ atoms.T
    seen = Matrix(torch.randn(16, 32) / 4, weight=weight)
    net = da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], threshold=0.05)
    single, double = net.solve(seen(signals), seen), net.double().solve(seen(signals), seen)
    assert single.converged.all()
    assert single.objective.sum() == pytest.approx(float(double.objective.sum()), rel=1e-3)
