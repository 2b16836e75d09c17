"""A user's z-update module is solved correctly, and a failure's message gives its cause."""

import cvxpy as cp
import pytest
import torch
from torch import nn

import deepadmm as da
from deepadmm.measurements import Fourier, Mask, Matrix


class Norms(nn.Module):
    """Half the sum of the ℓ2 norms along an axis, whose prox needs one step size on that axis."""

    def __init__(self, axis):
        super().__init__()
        self.axis = axis
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, target, step):
        self.calls += 1
        return da.prox.group(target, step / 2, dim=self.axis)

    def penalty(self, code):
        norms = code.norm(dim=self.axis) / 2
        return norms if self.axis else norms.sum().expand(len(code)) / len(code)


@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize(("axis", "balance"), [(0, True), (1, True), (1, False)])
def test_a_penalty_that_couples_atoms_or_samples_reaches_cvxpy(axis, balance, hide):
    atoms = torch.randn(8, 16).double() * torch.logspace(-0.5, 0.5, 16)
    signals = torch.randn(4, 8).double() * torch.tensor([[1], [2], [4], [8]])
    known, penalty = torch.rand(4, 8) < (0.8 if hide else 2), Norms(axis)
    net = da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], shrinkage=penalty, rho=0.05)
    result = net.solve(signals, Mask(known) if hide else None, balance=balance)

    codes = cp.Variable((4, 16))
    misfit = cp.sum_squares(cp.multiply(known.numpy(), signals.numpy() - codes @ atoms.numpy().T))
    best = cp.Problem(cp.Minimize(misfit / 2 + cp.sum(cp.norm(codes, 2, axis)) / 2)).solve()
    assert result.converged.all()
    assert result.objective.sum().item() == pytest.approx(best, rel=1e-3)
    assert result.gap.isinf().all()
    assert penalty.calls == result.iterations


@pytest.mark.parametrize("hooked", [False, True])
def test_a_phase_under_a_real_dictionary_is_reported(hooked):
    seen = Fourier(torch.rand(8, 8) < 0.6)
    data = seen(torch.randn(2, 1, 8, 8) * torch.tensor([1, 1j]).reshape(2, 1, 1, 1))
    net = da.ADMMNet([da.ConvDictionary(1, 4, (3, 3))], threshold=0.5)
    if hooked:
        net.stages[0].register_forward_hook(lambda *_: None)
    with pytest.warns(da.ConvergenceWarning, match="1 of 2 samples cannot meet.*complex=True"):
        result = net.solve(data, seen, max_iterations=400)
    assert result.converged.tolist() == [True, False]
    assert result.gap.isinf().tolist() == [False, True]


def test_noise_under_a_tall_matrix_is_reported():
    seen, net = Matrix(torch.randn(12, 6)), da.ADMMNet([da.DenseDictionary(6, 9)])
    data = seen(torch.randn(1, 6))
    assert net.solve(data, seen).converged.all()
    with pytest.warns(da.ConvergenceWarning, match="cannot meet the constraint.*a weight"):
        assert net.solve(data + 0.01 * torch.randn(12), seen).iterations < 1000


def test_a_solution_that_float32_cannot_hold_is_reported():
    atoms = torch.cat([torch.randn(8, 16), torch.ones(8, 1)], 1)
    net = da.ADMMNet([da.DenseDictionary.from_tensor(atoms)], threshold=[1e-4] * 16 + [0.0])
    signals = torch.randn(1, 8) + 1e6
    with pytest.warns(da.ConvergenceWarning, match="float32 cannot hold.*use float64"):
        net.solve(signals)
    assert net.double().solve(signals).converged.all()


def test_a_hook_that_changes_the_codes_is_not_called_optimal():
    net = da.ADMMNet([da.DenseDictionary(6, 9)])
    net.stages[0].z_updates[0].register_forward_hook(lambda module, inputs, code: code.relu())
    with pytest.warns(da.ConvergenceWarning, match="only proven to be within"):
        net.solve(torch.randn(4, 6), max_iterations=300)
