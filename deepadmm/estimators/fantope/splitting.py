"""``max tr(SP) − α‖P‖₁`` over the Fantope, by ADMM that tracks only the leading eigenvectors."""

from contextlib import suppress
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.estimators._shared import to_numpy
from deepadmm.penalties import prox
from deepadmm.solver import Residuals, Splitting
from deepadmm.solver.loop import relative

_RELAXATION = 1.7
# The floor under the dual residual's scale, as a fraction of the last kept eigenvalue.
_DUAL_FLOOR = 1e-2
# A projection's error may be this fraction of the primal residual, so both fall together.
_INEXACTNESS, _ROUNDING = 0.3, 1e-11
_MANY_VARIABLES, _MAX_SPREAD = 500, 10
# Extra eigenvectors of zero weight speed up convergence, and show when another one gains weight.
_SPARE = 6
# A block with more than this share of the eigenvectors is no faster than a full decomposition.
_MAX_SHARE = 1 / 4
_MIN_LOBPCG_SIZE = 150
_MAX_SWEEPS = 30


class FantopeState(NamedTuple):
    """The iterates: P on the Fantope, the sparse Y, the scaled dual U, and ρ of shape (1,)."""

    feasible: Tensor
    sparse: Tensor
    dual: Tensor
    rho: Tensor


class FantopeSplitting(Splitting[FantopeState]):
    """``P = Π(Y − U + S/ρ)``, ``Y = soft(H + U, α/ρ)``, ``U += H − Y``; H is P, relaxed.

    Each convergence check advances the progress ``bar``, and shows the larger residual on it.
    """

    def __init__(self, covariance: Tensor, rank: int, alpha: float, tol: float, bar: tqdm) -> None:
        self.alpha, self.tol, self.bar = alpha, tol, bar
        self.spectrum, self.accuracy = LeadingSpectrum(covariance, rank), _INEXACTNESS
        values, vectors = self.spectrum.values, self.spectrum.vectors[:, :rank]
        # Larger eigenvalues are clipped to 1 at any ρ, so the last kept one sets the units.
        unit = max(float(values[rank - 1]), alpha, 1e-12 * float(values[0])) or 1.0
        # float32 halves the time, but its rounding must stay far below tol in both residuals. That
        # needs eigenvalues of similar size, and a dual (of norm about αp) not much smaller than ρ.
        size = len(covariance)
        suits_float32 = float(values[0]) < _MAX_SPREAD * unit < _MAX_SPREAD * 2 * alpha * size
        if suits_float32 and size >= _MANY_VARIABLES and tol >= 1e-4 and 1e-12 < unit < 1e12:
            covariance, vectors = covariance.float(), vectors.float()
        self.covariance = covariance
        self.dual_floor = _DUAL_FLOOR * unit
        # With many variables, a ρ below the norm of the dual gives early iterates a high rank.
        first_rho = max(unit, alpha * size * (size >= _MANY_VARIABLES))
        projection, rho = vectors @ vectors.T, covariance.new_full((1,), first_rho)
        self.start = FantopeState(projection, projection, torch.zeros_like(projection), rho)

    def advance(
        self, state: FantopeState, steps: int, finished: Tensor | None
    ) -> tuple[FantopeState, Residuals]:
        rho, threshold = state.rho, self.alpha / float(state.rho)
        # Passes over p × p entries take most of the time, so the steps work in place on Y + U.
        total, dual = state.sparse + state.dual, state.dual.clone()
        argument = torch.empty_like(total)
        for step in range(steps):
            if step == steps - 1:
                previous = total - dual
            torch.add(total, dual, alpha=-2, out=argument).add_(
                self.covariance, alpha=1 / float(rho)
            )
            weights, vectors = self.spectrum.project(argument, self.accuracy)
            total.lerp_(dual, _RELAXATION).addmm_(vectors * weights, vectors.T, alpha=_RELAXATION)
            torch.clamp(total, -threshold, threshold, out=dual)
        feasible, sparse = (vectors * weights) @ vectors.T, total.sub_(dual)

        gap, change = _norm(feasible - sparse), _norm(previous.sub_(sparse))
        residuals = Residuals(
            relative(gap, weights.norm())[None],
            relative(rho * change, rho * _norm(dual), self.dual_floor),
        )
        worst = float(torch.maximum(*residuals))
        self.accuracy = max(_INEXACTNESS * float(gap), _ROUNDING, 0.1 * self.tol)
        if worst <= self.tol and not self.spectrum.is_complete(argument, max(self.tol, _ROUNDING)):
            residuals = residuals._replace(primal=torch.ones_like(rho))
        self.bar.set_postfix_str(f"residual {worst:.1e}, tol {self.tol:.1e}", refresh=False)
        self.bar.update(steps)
        return FantopeState(feasible, sparse, dual, rho), residuals

    def objective(self, state: FantopeState) -> Tensor:
        value = (self.covariance * state.feasible).sum() - self.alpha * state.feasible.abs().sum()
        return -value[None]

    def rho(self, state: FantopeState) -> Tensor:
        return state.rho

    def rescale(self, state: FantopeState, factor: Tensor) -> FantopeState:
        return state._replace(dual=state.dual / factor, rho=state.rho * factor)


def _norm(matrix: Tensor) -> Tensor:
    """Sum by rows first, because one long sum in float32 loses digits."""
    return matrix.norm(dim=1).norm()


def candidates(covariance: Tensor, rank: int, alpha: float) -> Tensor:
    """Return the indices of the variables that can be nonzero at the optimum.

    The penalty cancels any covariance of at most α. A variable with no larger covariance forms its
    own block, and only the ``rank`` such blocks of largest variance can be chosen.
    """
    linked = (covariance.abs() > alpha).fill_diagonal_(False).any(0)
    strongest = torch.where(linked, -torch.inf, covariance.diagonal()).topk(rank).indices
    return linked.index_fill_(0, strongest, True).nonzero()[:, 0]


class LeadingSpectrum:
    """Projects a slowly changing matrix onto the Fantope, by warm-started LOBPCG iterations."""

    def __init__(self, first: Tensor, rank: int) -> None:
        self.rank, self.used, self.is_partial = rank, rank, False
        self.values, self.vectors = leading(first, rank + _spare(rank))
        self.must_restart = False

    def project(self, matrix: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Return weights w > 0 and orthonormal V with ``Π(matrix) = V diag(w) Vᵀ``."""
        found = None
        if not self.must_restart and _is_small_block(len(matrix), self.vectors.shape[1]):
            found = self._refined(matrix, self.vectors.to(matrix), accuracy)
        self.is_partial, self.must_restart = found is not None, False
        values, vectors = found or _eigh_descending(matrix)
        weights = self._weights(values)
        self.used = used = int(weights.count_nonzero())
        self.values, self.vectors = values[: used + _spare(used)], vectors[:, : used + _spare(used)]
        return weights[:used], vectors[:, :used]

    def is_complete(self, matrix: Tensor, margin: float) -> bool:
        """Return whether the last projection, of ``matrix``, omitted no weight above ``margin``.

        LOBPCG misses any eigenvector that is orthogonal to its block. In that case, the next
        projection uses a full decomposition.
        """
        if not self.is_partial:
            return True
        used, shift = self.vectors[:, : self.used], _shift(self.values, self._weights(self.values))
        # Move the used eigenvalues below the shift. All others must then be below it too.
        remainder = torch.addmm(
            matrix, used * (self.values[: self.used] - shift + 1), used.T, beta=-1
        )
        remainder.diagonal().add_(shift + margin)
        self.must_restart = bool(torch.linalg.cholesky_ex(remainder).info)
        return not self.must_restart

    def _refined(
        self, matrix: Tensor, basis: Tensor, accuracy: float
    ) -> tuple[Tensor, Tensor] | None:
        """Iterate until the Ritz pairs with weight are accurate. Return None if that is slow."""
        size, image = basis.shape[1], matrix @ basis
        for sweep in range(_MAX_SWEEPS):
            values, ritz = _eigh_descending(basis.T @ image)
            weights = self._weights(values)
            used = int(weights.count_nonzero())
            before, size = size, min(max(size, used + _spare(used)), len(values))
            vectors, mapped = basis @ ritz[:, :size], image @ ritz[:, :size]
            residuals = mapped - vectors * values[:size]
            # An eigenvector's angular error is about its residual divided by the spectral gap.
            gaps = (values[:size] - _shift(values, weights)).clamp_min(1)
            error = (residuals.norm(dim=0) / gaps)[:used].norm()
            if sweep and error <= accuracy and used < size:
                return values[:size], vectors
            if not _is_small_block(len(matrix), size):
                break
            # The part of the last step that was new is the conjugate direction.
            if sweep:
                momentum = torch.linalg.qr(ritz[:before, size:].T @ ritz[:before, :size]).Q
                steps = ritz[:, size:] @ momentum
                vectors = torch.cat([vectors, basis @ steps], dim=1)
                mapped = torch.cat([mapped, image @ steps], dim=1)
            fresh = torch.linalg.qr(torch.cat([vectors, residuals], dim=1)).Q[:, vectors.shape[1] :]
            basis, image = torch.cat([vectors, fresh], 1), torch.cat([mapped, matrix @ fresh], 1)
        return None

    def _weights(self, values: Tensor) -> Tensor:
        return prox.fantope_weights(values.flip(0), self.rank).flip(0)


def leading(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the top ``count`` eigenvalues, descending, and their eigenvectors as columns."""
    size = len(matrix)
    if matrix.is_cpu and _is_small_block(size, count):
        with suppress(scipy.linalg.LinAlgError):  # tight clusters can defeat this routine
            found = scipy.linalg.eigh(to_numpy(matrix), subset_by_index=(size - count, size - 1))
            if len(found[0]) == count:
                return torch.from_numpy(found[0]).flip(0), torch.from_numpy(found[1]).flip(1)
    values, vectors = _eigh_descending(matrix)
    return values[:count], vectors[:, :count]


def _is_small_block(variables: int, block: int) -> bool:
    return variables >= _MIN_LOBPCG_SIZE and block <= _MAX_SHARE * variables


def _shift(values: Tensor, weights: Tensor) -> float:
    """Return the largest θ with ``weights = clip(values − θ, 0, 1)``."""
    return float((values - weights)[weights > 0].min())


def _spare(used: int) -> int:
    return _SPARE + used // 4


def _eigh_descending(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), vectors.flip(1)
