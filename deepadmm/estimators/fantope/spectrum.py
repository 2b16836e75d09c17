"""Leading eigenvectors: for the Fantope projection of a changing matrix, and for the loadings."""

from contextlib import suppress

import scipy.linalg
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from deepadmm.estimators._shared import to_numpy
from deepadmm.penalties import prox

# Extra eigenvectors of zero weight speed up convergence, and show when another one gains weight.
_SPARE = 6
# A block with more than this share of the eigenvectors is no faster than a full decomposition.
_MAX_SHARE = 1 / 4
_MIN_VARIABLES = 150
_MAX_SWEEPS = 30


class LeadingSpectrum:
    """Keeps the last matrix's leading eigenvectors, to warm-start a block iteration (LOBPCG)."""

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
    return variables >= _MIN_VARIABLES and block <= _MAX_SHARE * variables


def _shift(values: Tensor, weights: Tensor) -> float:
    """Return the largest θ with ``weights = clip(values − θ, 0, 1)``."""
    return float((values - weights)[weights > 0].min())


def _spare(used: int) -> int:
    return _SPARE + used // 4


def _eigh_descending(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), vectors.flip(1)


def components(projection: Tensor, covariance: Tensor, rank: int) -> Tensor:
    """Return orthonormal rows (rank, p) that span the leading eigenvectors, by falling variance.

    Variables that the projection does not link stay in separate components. Within a linked
    block, the components are rotated so that their scores are uncorrelated, as in PCA.
    """
    count, labels = connected_components(to_numpy(projection != 0), directed=False)
    blocks = [torch.as_tensor(labels == label, device=projection.device) for label in range(count)]
    spectra = [leading(projection[block][:, block], rank) for block in blocks]
    owners = torch.cat([torch.full((len(w),), b) for b, (w, _) in enumerate(spectra)])
    chosen = owners[torch.cat([weights for weights, _ in spectra]).topk(rank).indices.cpu()]

    rows = []
    for index, taken in zip(*chosen.unique(return_counts=True), strict=True):
        block, basis = blocks[index], spectra[index][1][:, : int(taken)].flip(1)
        rotation = torch.linalg.eigh(basis.T @ covariance[block][:, block] @ basis).eigenvectors
        rows.append(projection.new_zeros(int(taken), len(projection)))
        rows[-1][:, block] = (basis @ rotation).T
    loadings = torch.cat(rows)
    loadings = loadings[variances(loadings, covariance).argsort(descending=True, stable=True)]
    peaks = loadings.gather(1, loadings.abs().argmax(1, keepdim=True))
    return loadings * peaks.sign() + 0.0  # adding zero turns −0 into 0


def variances(loadings: Tensor, covariance: Tensor) -> Tensor:
    """Return the variance of each component's scores, (rank,)."""
    return (loadings @ covariance * loadings).sum(1)
