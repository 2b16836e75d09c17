"""The Fantope projection of a slowly changing matrix, from its leading eigenvectors alone."""

from contextlib import suppress

import scipy.linalg
import torch
from torch import Tensor

from deepadmm.estimators._shared import to_numpy
from deepadmm.penalties import prox

# Eigenvectors beyond those with weight. They speed the rest, and show when another gains weight.
_SPARE = 6
# A block with more than this share of the eigenvectors is no quicker than finding them all.
_LARGEST_SHARE = 1 / 4
_FEWEST_VARIABLES = 150
_MOST_SWEEPS = 30


class LeadingSpectrum:
    """Keeps the last matrix's leading eigenvectors, as the start of a block iteration (LOBPCG)."""

    def __init__(self, first: Tensor, rank: int) -> None:
        self.rank, self.used, self.is_partial = rank, rank, False
        self.values, self.vectors = leading(first, rank + _spare(rank))
        self.is_lost = False

    def project(self, matrix: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Weights w and orthonormal V with ``Π(matrix) = V diag(w) Vᵀ``, and w > 0."""
        found = None
        if not self.is_lost and _few_of(len(matrix), self.vectors.shape[1]):
            found = self._refined(matrix, self.vectors.to(matrix), accuracy)
        self.is_partial, self.is_lost = found is not None, False
        values, vectors = found or _falling(matrix)
        weights = self._weights(values)
        self.used = used = int(weights.count_nonzero())
        self.values, self.vectors = values[: used + _spare(used)], vectors[:, : used + _spare(used)]
        return weights[:used], vectors[:, :used]

    def missed_nothing(self, matrix: Tensor, margin: float) -> bool:
        """Whether the last projection, of ``matrix``, left out no weight above ``margin``.

        An iteration cannot see an eigenvector that is orthogonal to its block. If there is one, the
        next projection starts afresh.
        """
        if not self.is_partial:
            return True
        used, level = self.vectors[:, : self.used], _level(self.values, self._weights(self.values))
        # With the eigenvalues that were used moved below the level, all of them must be.
        room = torch.addmm(matrix, used * (self.values[: self.used] - level + 1), used.T, beta=-1)
        room.diagonal().add_(level + margin)
        self.is_lost = bool(torch.linalg.cholesky_ex(room).info)
        return not self.is_lost

    def _refined(
        self, matrix: Tensor, basis: Tensor, accuracy: float
    ) -> tuple[Tensor, Tensor] | None:
        """Ritz pairs, once those with weight are accurate; None if they are slow to come."""
        size, image = basis.shape[1], matrix @ basis
        for sweep in range(_MOST_SWEEPS):
            values, turn = _falling(basis.T @ image)
            weights = self._weights(values)
            used = int(weights.count_nonzero())
            before, size = size, min(max(size, used + _spare(used)), len(values))
            vectors, mapped = basis @ turn[:, :size], image @ turn[:, :size]
            residuals = mapped - vectors * values[:size]
            # A residual turns its vector by about its ratio to the gap below.
            gaps = (values[:size] - _level(values, weights)).clamp_min(1)
            error = (residuals.norm(dim=0) / gaps)[:used].norm()
            if sweep and error <= accuracy and used < size:
                return values[:size], vectors
            if not _few_of(len(matrix), size):
                break
            # The part of the last step that was new is the conjugate direction.
            if sweep:
                momentum = torch.linalg.qr(turn[:before, size:].T @ turn[:before, :size]).Q
                steps = turn[:, size:] @ momentum
                vectors = torch.cat([vectors, basis @ steps], dim=1)
                mapped = torch.cat([mapped, image @ steps], dim=1)
            fresh = torch.linalg.qr(torch.cat([vectors, residuals], dim=1)).Q[:, vectors.shape[1] :]
            basis, image = torch.cat([vectors, fresh], 1), torch.cat([mapped, matrix @ fresh], 1)
        return None

    def _weights(self, values: Tensor) -> Tensor:
        return prox.fantope_weights(values.flip(0), self.rank).flip(0)


def leading(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to ``count`` of the largest eigenvalues, falling, and their eigenvectors as columns."""
    size = len(matrix)
    if matrix.is_cpu and _few_of(size, count):
        with suppress(scipy.linalg.LinAlgError):  # tight clusters can defeat this routine
            found = scipy.linalg.eigh(to_numpy(matrix), subset_by_index=(size - count, size - 1))
            if len(found[0]) == count:
                return torch.from_numpy(found[0]).flip(0), torch.from_numpy(found[1]).flip(1)
    values, vectors = _falling(matrix)
    return values[:count], vectors[:, :count]


def _few_of(variables: int, block: int) -> bool:
    return variables >= _FEWEST_VARIABLES and block <= _LARGEST_SHARE * variables


def _level(values: Tensor, weights: Tensor) -> float:
    """The highest θ with ``weights = clip(values − θ, 0, 1)``."""
    return float((values - weights)[weights > 0].min())


def _spare(used: int) -> int:
    return _SPARE + used // 4


def _falling(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), vectors.flip(1)
