import random

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.dictionaries.filters import convolution, gram
from deepadmm.dictionaries.operator import Ridge
from tests import reference


def random_convolution(seed):
    """Any dimension, stride and kernel, including kernels longer than the signal."""
    pick = random.Random(seed)
    dims = pick.randint(1, 3)
    kernel = [pick.randint(1, [9, 5, 3][dims - 1]) for _ in range(dims)]
    stride = [pick.randint(1, 3 if dims < 3 else 2) for _ in range(dims)]
    size = [step * pick.randint(1, [12, 5, 3][dims - 1]) for step in stride]
    channels = pick.choice([1, 1, 2, 3, 16 if dims == 1 else 1])
    dictionary = da.ConvDictionary(
        channels, pick.choice([1, 3, 17]), kernel, stride=stride, complex=seed % 3 == 0
    )
    return dictionary.double(), (channels, *size)


@pytest.fixture(params=["direct", "spectral"])
def engine(request, monkeypatch):
    monkeypatch.setattr(convolution, "_FFT_COST", 1e9 if request.param == "direct" else 0)
    monkeypatch.setattr(gram, "_MANY_FREQUENCIES", 0 if request.param == "direct" else 1e9)


def assert_matches_its_matrix(dictionary, shape):
    ((matrix, _),) = reference.dense_layers([dictionary], shape)
    dtype = dictionary.atoms().dtype
    code = torch.randn(2, *dictionary.code_shape(shape), dtype=dtype)
    signal = torch.randn(2, *shape, dtype=dtype)
    x, s = code.flatten(1).numpy(), signal.flatten(1).numpy()
    rho = torch.tensor(0.7, dtype=torch.float64)

    with torch.no_grad():
        np.testing.assert_allclose(dictionary(code).flatten(1), x @ matrix.T, atol=1e-12)
        for tracked in (signal, signal.clone().requires_grad_()):
            with torch.enable_grad():
                analysed = dictionary.adjoint(tracked).detach()
            np.testing.assert_allclose(analysed.flatten(1), s @ matrix.conj(), atol=1e-12)
        operator = dictionary.scaled_operator(shape, torch.ones(code.shape[1], dtype=torch.float64))
        each = torch.tensor([0.7, 0.02], dtype=torch.float64)
        solved = [
            Ridge(operator, rho)(signal, code),
            Ridge(operator.for_any_rho(), each)(signal, code),
        ]

    for (found, fit), row, value in zip(solved, (0, 1), (0.7, 0.02), strict=True):
        system = value * np.eye(len(matrix)) + matrix @ matrix.conj().T
        expected = x[row] + matrix.conj().T @ np.linalg.solve(system, s[row] - matrix @ x[row])
        np.testing.assert_allclose(found[row].flatten(), expected, atol=1e-9)
        np.testing.assert_allclose(fit[row].flatten(), matrix @ expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_a_convolution_its_adjoint_and_its_ridge_solve_match_the_dense_matrix(seed, engine):
    assert_matches_its_matrix(*random_convolution(seed))


def test_a_long_filter_matches_the_dense_matrix():
    assert_matches_its_matrix(da.ConvDictionary(2, 3, (50,)).double(), (2, 70))


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("size", [(5, 9), (9, 5), (6, 6), (1, 1)])
def test_a_dense_dictionary_matches_its_matrix(size, complex):
    assert_matches_its_matrix(da.DenseDictionary(*size, complex=complex).double(), size[:1])


@pytest.mark.parametrize("seed", range(40, 70))
def test_the_adjoint_identity_holds_in_float32(seed):
    dictionary, shape = random_convolution(seed)
    dtype = dictionary.float().atoms().dtype
    code = torch.randn(1, *dictionary.code_shape(shape), dtype=dtype)
    signal = torch.randn(1, *shape, dtype=dtype)
    left = torch.vdot(dictionary(code).flatten(), signal.flatten())
    right = torch.vdot(code.flatten(), dictionary.adjoint(signal).flatten())
    torch.testing.assert_close(left, right, atol=1e-4, rtol=1e-4)


def test_an_impulse_gives_the_filter_unflipped_around_its_position():
    dictionary = da.ConvDictionary.from_tensor(torch.tensor([[[1.0, 2, 3, 4]]]))
    impulse = torch.eye(6)[None, None, 0]
    torch.testing.assert_close(dictionary(impulse)[0, 0], torch.tensor([2.0, 3, 4, 0, 0, 1]))


def test_from_tensor_copies_without_rescaling_or_drawing_random_numbers():
    matrix = 5 * torch.randn(3, 4, dtype=torch.cdouble)
    before = torch.get_rng_state()
    dictionary = da.DenseDictionary.from_tensor(matrix)
    assert torch.equal(dictionary.to_tensor(), matrix)
    assert dictionary.weight.dtype == torch.float64
    assert dictionary.weight.data_ptr() != matrix.data_ptr()
    assert torch.equal(before, torch.get_rng_state())


def test_a_users_own_dictionary_solves_like_the_same_matrix():
    class LowRank(da.Dictionary):
        def __init__(self):
            super().__init__()
            self.left = torch.nn.Parameter(torch.randn(6, 3, dtype=torch.float64))
            self.right = torch.nn.Parameter(torch.randn(3, 9, dtype=torch.float64))

        def atoms(self):
            return (self.left @ self.right).T

        def forward(self, code):
            return code @ self.atoms()

        def adjoint(self, signal):
            return signal @ self.atoms().T

        def code_shape(self, signal_shape):
            return (9,)

    own, signal = LowRank(), torch.randn(3, 6, dtype=torch.float64)
    nets = da.ADMMNet([own]), da.ADMMNet([da.DenseDictionary.from_tensor(own.atoms().T)])
    torch.testing.assert_close(nets[0](signal), nets[1](signal))
    torch.testing.assert_close(nets[0].solve(signal).objective, nets[1].solve(signal).objective)
    for net in nets:
        net(signal).sum().backward()
    torch.testing.assert_close(own.left.grad, nets[1].dictionaries[0].weight.grad @ own.right.T)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.ConvDictionary(1, 4, 8), "kernel_size"),
        (lambda: da.ConvDictionary(1, 4, (3, 3), stride=(1, 1, 1)), "stride"),
        (lambda: da.ConvDictionary(0, 4, (3,)), "channels"),
        (lambda: da.ConvDictionary.from_tensor(torch.ones(4, 8)), "filters"),
        (lambda: da.DenseDictionary.from_tensor(torch.full((2, 2), torch.nan)), "matrix contains"),
        (lambda: da.DenseDictionary(4, 6)(torch.ones(1, 4)), "code"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("size", [1e-36, 1e-20, 1e20, 1e37])
def test_atom_norms_need_no_square_in_range(size, dtype):
    atoms = size * torch.randn(5, 3, dtype=dtype)
    atoms[:, 1] = 0
    wanted = atoms.to(torch.complex128).norm(dim=0).float().index_fill(0, torch.tensor(1), 1)
    found = da.DenseDictionary.from_tensor(atoms).atom_norms()
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=0)


def test_a_negligible_atom_counts_as_zero():
    atoms = torch.tensor([[3, 3e-30], [4, 4e-30]])
    assert da.DenseDictionary.from_tensor(atoms).atom_norms().tolist() == [5, 1]
