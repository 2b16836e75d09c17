"""Loadings from a sparse projection matrix, which keep its zeros."""

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from deepadmm.estimators._shared import to_numpy
from deepadmm.estimators.fantope.spectrum import leading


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
