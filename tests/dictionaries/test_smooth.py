"""The ridge solve beside a smooth part, against one dense system for the code and that part."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.dictionaries.operator import Ridge
from deepadmm.dictionaries.smooth import dual_misfit, high_pass, misfit
from tests import reference
from tests.problems import uneven
from tests.variants import gradient


def hooked(dictionary):
    dictionary.register_forward_hook(lambda *_: None)
    return dictionary


CASES = {
    "1-D": (lambda c: da.ConvDictionary(1, 3, (4,), complex=c), (1, 9)),
    "1-D, few filters": (lambda c: da.ConvDictionary(3, 2, (4,), complex=c), (3, 8)),
    "colour": (lambda c: da.ConvDictionary(3, 5, (2, 3), complex=c), (3, 5, 3)),
    "colour, strided": (
        lambda c: da.ConvDictionary(2, 13, (3, 3), stride=(2, 3), complex=c),
        (2, 4, 9),
    ),
    "one tap": (lambda c: da.ConvDictionary(2, 3, (1, 1), complex=c), (2, 3, 4)),
    "blocks": (lambda c: da.ConvDictionary(1, 5, (2, 2), stride=2, complex=c), (1, 6, 2)),
    "long filters": (lambda c: da.ConvDictionary(1, 1, (7,), stride=2, complex=c), (1, 4)),
    "3-D": (
        lambda c: da.ConvDictionary(1, 3, (2, 1, 2), stride=(1, 1, 2), complex=c),
        (1, 3, 1, 4),
    ),
    "dense": (lambda c: da.DenseDictionary(7, 9, complex=c), (7,)),
    "dense, tall": (lambda c: da.DenseDictionary(12, 5, complex=c), (2, 6)),
    "hooked": (lambda c: hooked(da.ConvDictionary(2, 3, (3,), stride=2, complex=c)), (2, 6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("per_sample", ["neither", "rho", "both"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_the_ridge_is_that_of_a_dense_system(name, is_complex, per_sample):
    make, shape = CASES[name]
    dictionary = uneven(make(is_complex))
    dtype = dictionary.atoms().dtype
    signal = torch.randn(3, *shape, dtype=dtype) + 2
    prior = torch.randn(3, *dictionary.code_shape(shape), dtype=dtype)
    rho = torch.tensor(0.3 if per_sample == "neither" else [0.3, 2.0, 0.01]).double()
    gamma = torch.tensor([4.0, 0.1, 4.0] if per_sample == "both" else 4.0).double()
    operator = dictionary.scaled_operator(shape, torch.ones_like(dictionary.atom_norms()))
    codes, fits = Ridge(operator, rho, gamma)(signal, prior)

    ((D, _),) = reference.dense_layers([dictionary], shape)
    (n, k), grad = D.shape, gradient(shape)
    both = np.hstack([D, np.eye(n)])
    for s, v, r, g, code, fit in zip(
        signal, prior, rho.expand(3).numpy(), gamma.expand(3).numpy(), codes, fits, strict=True
    ):
        system = both.conj().T @ both
        system[:k, :k] += r * np.eye(k)
        system[k:, k:] += g * grad.T @ grad
        right = both.conj().T @ s.flatten().numpy() + np.pad(r * v.flatten().numpy(), (0, n))
        expected = np.linalg.solve(system, right)
        np.testing.assert_allclose(code.flatten(), expected[:k], atol=1e-8)
        np.testing.assert_allclose(fit.flatten(), both @ expected, atol=1e-8)


@pytest.mark.parametrize("shape", [(5,), (2, 4), (2, 3, 4), (1, 2, 3, 3)])
def test_the_misfit_and_its_dual_are_those_of_the_matrix(shape):
    signal, gamma, grad = torch.randn(1, *shape).double(), torch.tensor(3.0), gradient(shape)
    eye, flat = np.eye(signal.numel()), signal.flatten().numpy()
    H = eye - np.linalg.inv(eye + 3 * grad.T @ grad)
    np.testing.assert_allclose(high_pass(signal, gamma).flatten(), H @ flat, atol=1e-12)
    assert float(misfit(signal, gamma)) == pytest.approx(flat @ H @ flat)
    assert float(dual_misfit(high_pass(signal, gamma), gamma)) == pytest.approx(flat @ H @ flat)
