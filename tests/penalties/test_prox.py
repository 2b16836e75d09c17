"""z = prox(v) exactly when v − z is a subgradient of the penalty at z."""

import pytest
import torch
from torch.testing import assert_close

from deepadmm.penalties import prox

SLACK = 1e-10


def randn(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def split_by_zero(result):
    zero = result == 0
    assert zero.any()
    assert not zero.all()
    return zero, ~zero


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_soft(dtype):
    value, threshold = randn(500, dtype=dtype), rand(500)
    result = prox.soft(value, threshold)
    zero, active = split_by_zero(result)
    assert_close((value - result)[active], (threshold * result.sgn())[active])
    assert (value.abs() <= threshold)[zero].all()


def test_nonnegative():
    value, threshold = randn(500), rand(500)
    result = prox.nonnegative(value, threshold)
    zero, active = split_by_zero(result)
    assert (result >= 0).all()
    assert_close((value - result)[active], threshold[active])
    assert (value <= threshold)[zero].all()


def test_firm():
    value, threshold, knee = 2 * randn(500), rand(500), 1.5 + rand(500)
    result = prox.firm(value, threshold, knee)
    zero, active = split_by_zero(result)
    slope = (threshold - result.abs() / knee).relu()
    assert_close((value - result)[active], (slope * result.sign())[active])
    assert (value.abs() <= threshold)[zero].all()


@pytest.mark.parametrize("dim", [0, -1])
def test_group(dim):
    value, threshold = randn(200, 4), 3 * rand(200, 1)
    result = prox.group(value.movedim(1, dim), threshold.movedim(1, dim), dim=dim).movedim(dim, 1)
    norm = result.norm(dim=1, keepdim=True)
    zero, active = split_by_zero(norm[:, 0])
    assert_close((value - result)[active], (threshold * result / norm)[active])
    assert (value.norm(dim=1) <= threshold[:, 0])[zero].all()


def test_group_with_zero_vectors_and_extreme_thresholds():
    value = torch.tensor([[0.0, 0.0], [0.0, 0.0], [3.0, 4.0], [3.0, 4.0]])
    threshold = torch.tensor([[0.0], [torch.inf], [0.0], [torch.inf]])
    assert_close(prox.group(value, threshold), value * (threshold == 0))


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
def test_nuclear_norm(shape):
    value, threshold = randn(20, *shape), 2.0
    result = prox.singular_value(value, threshold)
    subgradient = (value - result) / threshold
    assert (torch.linalg.matrix_norm(subgradient, 2) <= 1 + SLACK).all()
    assert_close((subgradient * result).sum((1, 2)), torch.linalg.matrix_norm(result, "nuc"))
    assert (torch.linalg.matrix_rank(result, atol=SLACK) < 5).any()


def test_weighted_singular_values():
    value, weights = randn(9, 5), torch.tensor([0, 0.3, 0.8, 5, 9], dtype=torch.float64)
    result = prox.singular_value(value, weights)
    left, spectrum, right = torch.linalg.svd(result, full_matrices=False)
    assert int((spectrum > SLACK).sum()) == 3
    assert_close((value - result) @ right[:3].T, left[:, :3] * weights[:3])
    assert_close(left[:, :3].T @ (value - result), weights[:3, None] * right[:3])

    def cost(point):
        return torch.linalg.svdvals(point) @ weights + (point - value).square().sum((-2, -1)) / 2

    # The penalty is not convex, so stationarity alone would not do.
    rivals = result + rand(2000, 1, 1) ** 3 * randn(2000, 9, 5)
    assert (cost(rivals) >= cost(result) - SLACK).all()


def test_quantile():
    value, threshold, level = randn(7, 100), 2 * rand(100), rand(7, 1)
    result = prox.quantile(value, threshold, level)
    zero, active = split_by_zero(result)
    slope = (value - result) / threshold
    assert_close(slope[active], (level - (result < 0).double())[active])
    assert ((level - 1 <= slope) & (slope <= level))[zero].all()
    assert_close(prox.quantile(value, 2.0, 0.5), prox.soft(value, 1.0))


@pytest.mark.parametrize("rank", [1, 2.5, 3, 8])
@pytest.mark.parametrize("scale", [0.0, 0.01, 1.0, 1e4])
def test_fantope(rank, scale):
    value = scale * randn(20, 8, 8)
    value = value + value.mT
    result = prox.fantope(value, rank)
    spectrum = torch.linalg.eigvalsh(result)
    assert ((spectrum >= -SLACK) & (spectrum <= 1 + SLACK)).all()
    assert_close(spectrum.sum(1), torch.full((20,), float(rank), dtype=torch.float64))
    # No point of the Fantope is further along v − z than z is (Ky Fan's maximum principle).
    normal = value - result
    shares = (rank - torch.arange(8, dtype=torch.float64)).clamp(0, 1)
    assert_close((normal * result).sum((1, 2)), torch.linalg.eigvalsh(normal).flip(1) @ shares)


def test_fantope_keeps_its_trace_when_eigenvalues_dwarf_one():
    value = torch.diag(torch.tensor([3e9, 2e9, 1e9, 0.0]))
    assert_close(prox.fantope(value, 2), torch.diag(torch.tensor([1.0, 1, 0, 0])))


@pytest.mark.parametrize("rank", [0, 4])
def test_fantope_refuses_an_impossible_rank(rank):
    with pytest.raises(ValueError, match="rank"):
        prox.fantope(torch.eye(3), rank)
