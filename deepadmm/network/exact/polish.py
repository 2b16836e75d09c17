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
from deepadmm.network.exact.problem import Problem
from deepadmm.utils.tensors import per_atom, per_sample

# The limits on the multiplications in one Newton step, for a sample and for the batch.
_MAX_WORK, _MAX_BATCH_WORK = 2**31, 2**35
# The limit on the matrix entries that are in memory at once.
_MAX_ENTRIES = 2**24
_MIN_CURVATURE = 1e-14
_MAX_STEPS, _TO_BOUNDARY = 60, 0.995
_TOLERANCE = 1e-11
# This proximal term keeps the Newton system well enough conditioned for float64.
_DAMPING = 1e-13
# A zero threshold leaves no interior, so it is raised to this fraction of the typical one.
_MIN_THRESHOLD = 1e-9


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
        z, residual = _small_lasso(matrices, target, bounds, one_sided)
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


def _small_lasso(
    matrix: Tensor, target: Tensor, bounds: Tensor, one_sided: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve ``min ½‖y − Az‖² + Σ b|z|`` by Mehrotra's interior-point method. Return z and r.

    A is (batch or 1, n, k), y is (batch, n), and b and ``one_sided`` are (k,). With ``z = x₊ − x₋``
    and x ≥ 0, the optimum has ``r = y − Az``, slacks ``s = b ∓ Aᵀr ≥ 0`` and ``x ⊙ s = 0``. Each
    Newton step is one Cholesky factorisation of ``I + AΘAᵀ``. The step count hardly depends on b,
    an offset or the conditioning.
    """
    size = target.norm(dim=1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    gain = matrix.norm(dim=1).amax(1, keepdim=True).clamp_min(torch.finfo(target.dtype).tiny)
    matrix, target, bounds = matrix / gain[..., None], target / size, bounds / (size * gain)
    typical = bounds.amax(1, keepdim=True).clamp_min(_DAMPING)
    # Rows 0 and 1 are x₊ and x₋. A one-sided code's x₋ is a dummy variable with a zero column.
    signs = torch.stack([torch.ones_like(bounds[0]), -(~one_sided).to(bounds)])
    costs = torch.where(
        signs != 0, bounds.maximum(_MIN_THRESHOLD * typical)[:, None], typical[..., None]
    )
    x, s, r = torch.ones_like(costs), typical[..., None].expand_as(costs), torch.zeros_like(target)

    def synthesise(x: Tensor) -> Tensor:
        return ((signs * x).sum(1, keepdim=True) @ matrix.mT)[:, 0]

    def analyse(r: Tensor) -> Tensor:
        return signs * (r[:, None] @ matrix)

    def direction(centring: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        right = primal_error - synthesise((centring - x * dual_error) / damped)
        dr = torch.cholesky_solve(right[..., None], factor)[..., 0]
        dx = (centring - x * (dual_error - analyse(dr))) / damped
        return dx, dual_error - analyse(dr) + _DAMPING * dx, dr

    def max_step(dx: Tensor, ds: Tensor) -> Tensor:
        """Return the longest step, up to 1, that keeps x and s positive."""
        return 1 / torch.maximum(-dx / x, -ds / s).amax((1, 2), keepdim=True).clamp_min(1)

    identity = torch.eye(target.shape[1], dtype=target.dtype, device=target.device)
    for _ in range(_MAX_STEPS):
        primal_error, dual_error = target - synthesise(x) - r, costs - analyse(r) - s
        products, objective = x * s, r.square().sum(1) / 2 + (costs * x).sum((1, 2))
        error = (products + x * dual_error.abs()).sum((1, 2)) + (primal_error * r).abs().sum(1)
        damped = s + _DAMPING * x
        weights = (signs.abs() * x / damped).sum(1, keepdim=True)
        factor, failed = torch.linalg.cholesky_ex(identity + (matrix * weights) @ matrix.mT)
        active = (error > _TOLERANCE * objective) & (failed == 0)
        if not active.any():
            break
        dx, ds, _ = direction(-products)
        step, mean = max_step(dx, ds), products.mean((1, 2), keepdim=True)
        predicted = ((x + step * dx) * (s + step * ds)).mean((1, 2), keepdim=True)
        dx, ds, dr = direction((predicted / mean) ** 3 * mean - products - dx * ds)
        step = _TO_BOUNDARY * max_step(dx, ds)
        active = (active & step.flatten().isfinite())[:, None, None]
        x, s = torch.where(active, x + step * dx, x), torch.where(active, s + step * ds, s)
        r = torch.where(active[:, 0], r + step[:, 0] * dr, r)
    code = (signs * x * (x * typical[..., None] > s)).sum(1)
    return code * size / gain, r * size
