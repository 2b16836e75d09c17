"""Polishing: a direct solution of a small problem on which ADMM converges slowly.

With a threshold far below the signal, the problem is nearly a linear programme, and a first-order
method needs tens of thousands of steps. Eliminating z₀ turns all the layers into one lasso with an
explicit matrix. ADMM resumes from that lasso's solution, so the usual stopping rule still applies.
"""

import itertools

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.interior_point import small_lasso
from deepadmm.network.exact.problem import Problem
from deepadmm.utils.tensors import per_atom, per_sample

# The limits on the multiplications in one Newton step, for a sample and for the batch.
_MAX_WORK, _MAX_BATCH_WORK = 2**31, 2**35
# The limit on the matrix entries that are in memory at once.
_MAX_ENTRIES = 2**24
_MIN_CURVATURE = 1e-14


def can_polish(problem: Problem, data_term: DataTerm | None, count: int) -> bool:
    """True if the problem is a real lasso, and ``count`` samples fit within the size limits."""
    is_lasso = problem.is_built_in and all(layer.is_plain for layer in problem.layers)
    if not is_lasso or problem.guess.is_complex():
        return False
    if data_term is not None and data_term.is_projection:
        return False
    heights, widths = _sizes(problem)
    if data_term is not None and count * heights[0] ** 2 > 4 * _MAX_ENTRIES:
        return False
    work = sum(heights) ** 2 * sum(widths)
    return work <= _MAX_WORK and count * work <= _MAX_BATCH_WORK


def polished(
    problem: Problem, data_term: DataTerm | None, state: ADMMState, rows: Tensor
) -> ADMMState:
    """Write the minimiser and its duals into the ``rows`` of ``state``, and return the state."""
    layers, (heights, widths) = problem.layers, _sizes(problem)
    matrix, tops, lefts = _joint_matrix(problem), _slices(heights), _slices(widths)
    pairs = [(layer, code[0]) for layer, code in zip(layers, state.codes, strict=True)]
    bounds = torch.cat([layer.limits().expand_as(z).flatten() for layer, z in pairs]).double()
    flags = [torch.full_like(z, layer.one_sided, dtype=torch.bool) for layer, z in pairs]
    one_sided = torch.cat([each.flatten() for each in flags])
    if data_term is not None:
        curvature, offset = _eliminated(data_term)

    for part in rows.split(max(_MAX_ENTRIES // matrix.numel(), 1)):
        target, matrices = matrix.new_zeros(len(part), len(matrix)), matrix[None]
        if data_term is None:
            target[:, tops[0]] = problem.guess[part].flatten(1) * layers[0].mu.double().sqrt()
        else:
            root, target[:, tops[0]] = _square_root(curvature[part], offset[part])
            matrices = matrices.repeat(len(part), 1, 1)
            matrices[:, tops[0]] = root @ matrix[tops[0]]
            target *= layers[0].mu.double().sqrt()
        z, residual = small_lasso(matrices, target, bounds, one_sided)
        for layer, code, dual, top, left in zip(
            layers, state.codes, state.duals, tops, lefts, strict=True
        ):
            own = z[:, left].unflatten(1, code.shape[1:]).to(code)
            gradient = (residual[:, None, top] @ matrices[:, top, left]).reshape(own.shape).to(code)
            code[part] = own / per_atom(layer.norms, own)
            dual[part] = gradient / per_sample(-state.rho[part] * layer.mu, gradient)
    if data_term is None:
        return state
    fit = data_term.promote(layers[0].decode(state.codes[0]))
    signal = data_term.solver(data_term.mu.expand(len(fit)))(fit, data_term.data)
    return state._replace(signal=signal.to(state.signal))


def _sizes(problem: Problem) -> tuple[list[int], list[int]]:
    """Return the number of entries in each layer's signal, and in each layer's code."""
    widths = [layer.shape[1:].numel() for layer in problem.layers]
    return [problem.guess[0].numel(), *widths[:-1]], widths


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _joint_matrix(problem: Problem) -> Tensor:
    """Return the matrix from all scaled codes to each ``√μ_ℓ (D_ℓ z_ℓ − z_{ℓ−1})``, without z₀."""
    (heights, widths), layers = _sizes(problem), problem.layers
    matrix = problem.guess.new_zeros(sum(heights), sum(widths), dtype=torch.float64)
    shapes, lefts = [problem.guess.shape, *(layer.shape for layer in layers)], _slices(widths)
    for index, (layer, top) in enumerate(zip(layers, _slices(heights), strict=True)):
        basis = problem.guess.new_ones(heights[index]).diag().unflatten(1, shapes[index][1:])
        matrix[top, lefts[index]] = layer.operator.analyse(layer.operator.pack(basis)).flatten(1)
        if index:
            unscaled = basis / per_atom(layers[index - 1].norms, basis)
            matrix[top, lefts[index - 1]] = -unscaled.flatten(1)
        matrix[top] *= layer.mu.double().sqrt()
    return matrix


def _eliminated(term: DataTerm) -> tuple[Tensor, Tensor]:
    """Return H (batch, n, n) and c (batch, n), where the best z₀ for a fit f is ``f + c − Hf``."""
    like = term.like
    solve, zeros = term.solver(term.mu.expand(len(like))), torch.zeros_like(term.data)
    basis = like.new_ones(like[0].numel()).diag().unflatten(1, like.shape[1:])
    columns = [(unit - solve(unit.expand_as(like), zeros)).flatten(1) for unit in basis]
    return torch.stack(columns, 2), solve(torch.zeros_like(like), term.data).flatten(1)


def _square_root(curvature: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Return S and y such that ``½‖y − Sf‖²`` has the gradient ``Hf − c``."""
    values, vectors = torch.linalg.eigh(curvature)
    roots = torch.where(values > _MIN_CURVATURE, values, 0).sqrt()
    target = (offset[:, None] @ vectors)[:, 0] / roots
    return roots[..., None] * vectors.mT, torch.where(roots > 0, target, 0)
