"""An exact finish for a small problem on which ADMM crawls.

With a threshold far below the signal, the problem is nearly a linear programme, and a first-order
method needs tens of thousands of steps. But z₀ drops out in closed form, and all the layers
together are one lasso, whose matrix can be written down. ADMM then resumes from its solution, so
the usual tests judge it.
"""

import itertools

import torch
from torch import Tensor

from deepadmm.layers import ADMMState
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.interior_point import small_lasso
from deepadmm.network.exact.problem import Problem
from deepadmm.utils.tensors import per_atom, per_sample

# Multiplications in one Newton step, for a sample and for the batch.
_MOST_WORK, _MOST_WORK_IN_ALL = 2**31, 2**35
# Entries of the matrices that are held at once.
_MOST_ENTRIES = 2**24
_LEAST_CURVATURE = 1e-14


def can_finish(problem: Problem, data_term: DataTerm | None, count: int) -> bool:
    """Whether ``count`` samples are few and small enough."""
    is_lasso = problem.is_known and all(layer.is_plain for layer in problem.layers)
    if not is_lasso or problem.guess.is_complex():
        return False
    if data_term is not None and data_term.is_projection:
        return False
    heights, widths = _sizes(problem)
    if data_term is not None and count * heights[0] ** 2 > 4 * _MOST_ENTRIES:
        return False
    work = sum(heights) ** 2 * sum(widths)
    return work <= _MOST_WORK and count * work <= _MOST_WORK_IN_ALL


def finished(
    problem: Problem, data_term: DataTerm | None, state: ADMMState, rows: Tensor
) -> ADMMState:
    """``state``, with the minimiser and its duals written into ``rows``."""
    layers, (heights, widths) = problem.layers, _sizes(problem)
    matrix, tops, lefts = _joint_matrix(problem), _edges(heights), _edges(widths)
    bounds = torch.cat(
        [
            per_atom(each.bounds, z).expand_as(z[0]).flatten()
            for each, z in zip(layers, state.codes, strict=True)
        ]
    ).double()
    one_sided = torch.cat(
        [
            torch.full_like(z[0], each.one_sided, dtype=torch.bool).flatten()
            for each, z in zip(layers, state.codes, strict=True)
        ]
    )
    if data_term is not None:
        curvature, pull = _eliminated(data_term)

    for part in rows.split(max(_MOST_ENTRIES // matrix.numel(), 1)):
        target, matrices = matrix.new_zeros(len(part), len(matrix)), matrix[None]
        if data_term is None:
            target[:, tops[0]] = problem.guess[part].flatten(1) * layers[0].mu.double().sqrt()
        else:
            root, target[:, tops[0]] = _square_root(curvature[part], pull[part])
            matrices = matrices.repeat(len(part), 1, 1)
            matrices[:, tops[0]] = root @ matrix[tops[0]]
            target *= layers[0].mu.double().sqrt()
        z, residual = small_lasso(matrices, target, bounds, one_sided)
        for layer, code, dual, top, left in zip(
            layers, state.codes, state.duals, tops, lefts, strict=True
        ):
            own = z[:, left].unflatten(1, code.shape[1:]).to(code)
            force = (residual[:, None, top] @ matrices[:, top, left]).reshape(own.shape).to(code)
            code[part] = own / per_atom(layer.norms, own)
            dual[part] = force / per_sample(-state.rho[part] * layer.mu, force)
    if data_term is None:
        return state
    fit = data_term.widen(layers[0].decode(state.codes[0]))
    signal = data_term.solver(data_term.mu.expand(len(fit)))(fit, data_term.data)
    return state._replace(signal=signal.to(state.signal))


def _sizes(problem: Problem) -> tuple[list[int], list[int]]:
    """Of each layer's signal, and of its code."""
    widths = [layer.shape[1:].numel() for layer in problem.layers]
    return [problem.guess[0].numel(), *widths[:-1]], widths


def _edges(sizes: list[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _joint_matrix(problem: Problem) -> Tensor:
    """From all the scaled codes to each ``√μ_ℓ (D_ℓ z_ℓ − z_{ℓ−1})``, with z₀ left out."""
    (heights, widths), layers = _sizes(problem), problem.layers
    matrix = problem.guess.new_zeros(sum(heights), sum(widths), dtype=torch.float64)
    shapes, lefts = [problem.guess.shape, *(layer.shape for layer in layers)], _edges(widths)
    for index, (layer, top) in enumerate(zip(layers, _edges(heights), strict=True)):
        basis = problem.guess.new_ones(heights[index]).diag().unflatten(1, shapes[index][1:])
        matrix[top, lefts[index]] = layer.operator.analyse(layer.operator.pack(basis)).flatten(1)
        if index:
            matrix[top, lefts[index - 1]] = -(
                basis / per_atom(layers[index - 1].norms, basis)
            ).flatten(1)
        matrix[top] *= layer.mu.double().sqrt()
    return matrix


def _eliminated(term: DataTerm) -> tuple[Tensor, Tensor]:
    """H (batch, n, n) and c (batch, n) such that the best z₀ for a fit f is ``f + c − Hf``."""
    like = term.like
    solve, nothing = term.solver(term.mu.expand(len(like))), torch.zeros_like(term.data)
    basis = like.new_ones(like[0].numel()).diag().unflatten(1, like.shape[1:])
    columns = [(unit - solve(unit.expand_as(like), nothing)).flatten(1) for unit in basis]
    return torch.stack(columns, 2), solve(torch.zeros_like(like), term.data).flatten(1)


def _square_root(curvature: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """S and y such that ``½‖y − Sf‖²`` has the gradient ``Hf − c``."""
    values, vectors = torch.linalg.eigh(curvature)
    roots = torch.where(values > _LEAST_CURVATURE, values, 0).sqrt()
    target = (pull[:, None] @ vectors)[:, 0] / roots
    return roots[..., None] * vectors.mT, torch.where(roots > 0, target, 0)
