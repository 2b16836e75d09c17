"""The ``FantopePCA`` estimator."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from deepadmm.estimators._scales import LARGEST, SMALLEST, out_of_range, units_for
from deepadmm.estimators._shared import (
    ConvergenceWarning,
    as_array,
    at_full_precision,
    progress_counter,
    to_numpy,
    to_tensor,
)
from deepadmm.estimators.fantope.splitting import (
    FantopeSplitting,
    FantopeState,
    candidates,
    leading,
)
from deepadmm.solver import Run, iterate
from deepadmm.utils.checks import non_negative_number, positive_integer

# The largest alpha, in the units of the solver, that the iterations can multiply safely.
_LARGEST_ALPHA = 1e300


class FantopePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Sparse PCA: maximises ``tr(SP) − α‖P‖₁`` over the Fantope ``{0 ⪯ P ⪯ I, tr P = k}``.

    Args:
        n_components: The number of components k.
        alpha: α, in the units of the covariance S, whose divisor is n. Zero gives ordinary PCA.
        covariance: "precomputed" if ``fit`` is given S instead of the data.
        tol, max_iter: The limits on the relative residuals and the iterations.
        device: The PyTorch device. None is the CPU.
        verbose: Whether to show progress. "auto" shows it on a terminal, after a second.

    Attributes:
        projection_, objective_: P (p, p), with exact zeros, and the maximum.
        components_: Orthonormal loadings (k, p) that span the leading eigenvectors of P.
        support_: A mask (p,) of the variables that have a nonzero loading.
        explained_variance_, explained_variance_ratio_: The variance of each score, (k,).
        mean_: The means of the columns, or zeros if S was given.
        converged_, n_iter_: Whether the solver converged, and its number of iterations.
    """

    verbose: bool | str = "auto"  # pickles of version 0.1 may lack it

    def __init__(
        self,
        n_components: int = 2,
        *,
        alpha: float = 0.1,
        covariance: str | None = None,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        device: str | torch.device | None = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.covariance = covariance
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.verbose = verbose

    @at_full_precision
    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Fit data (n, p), or a precomputed covariance (p, p)."""
        rank = positive_integer("n_components", self.n_components)
        alpha = non_negative_number("alpha", self.alpha)
        rows = validate_data(self, as_array(X), ensure_min_samples=1 if self.covariance else 2)
        covariance, mean = self._moments(to_tensor(rows, self.device))
        if rank > len(covariance):
            raise ValueError(f"n_components={rank} must be at most n_features={len(covariance)}")

        unit = float(units_for(float(covariance.abs().max())))
        if unit != 1:
            covariance, alpha = covariance / unit, alpha / unit
        if alpha > _LARGEST_ALPHA:
            raise ValueError(
                f"alpha={self.alpha:.3g} is far beyond every covariance. It is in the units of the "
                "covariance: lower it, or rescale X."
            )
        kept = candidates(covariance, rank, alpha)
        among_kept = covariance[kept][:, kept]
        run = self._solve(among_kept, rank, alpha)
        sparse = (run.state.sparse + run.state.sparse.T).double() / 2
        projection, loadings = torch.zeros_like(covariance), mean.new_zeros(rank, len(mean))
        projection[kept[:, None], kept] = sparse
        loadings[:, kept] = _components(sparse, among_kept, rank)

        self.projection_, self.components_, self.mean_ = map(to_numpy, (projection, loadings, mean))
        self.support_ = self.components_.any(0)
        explained = to_numpy(_variances(loadings, covariance))
        self.explained_variance_ = explained * unit
        self.explained_variance_ratio_ = explained / (float(covariance.trace()) or 1)
        self.objective_, self.n_iter_ = -float(run.objective) * unit, run.iterations
        self.converged_ = bool(run.converged)
        if not self.converged_:
            warnings.warn(run.message, ConvergenceWarning, stacklevel=3)
        return self

    def transform(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return the scores ``(X − mean_) components_ᵀ``, (n, k)."""
        check_is_fitted(self)
        return (validate_data(self, as_array(X), reset=False) - self.mean_) @ self.components_.T

    def fit_transform(self, X: ArrayLike, y: None = None) -> Any:
        """Fit data (n, p), and return its scores."""
        if self.covariance == "precomputed":
            raise ValueError("a covariance has no scores: fit it, then transform centred data")
        return self.fit(X).transform(X)

    def inverse_transform(self, X: ArrayLike) -> NDArray[np.float64]:
        """Map the scores X (n, k) back to points of the subspace, (n, p)."""
        check_is_fitted(self)
        return check_array(as_array(X)) @ self.components_ + self.mean_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _solve(self, covariance: Tensor, rank: int, alpha: float) -> Run[FantopeState]:
        tol = non_negative_number("tol", self.tol)
        limit = positive_integer("max_iter", self.max_iter)
        with progress_counter(self.verbose, f"{len(covariance)} variables: iteration") as bar:
            problem = FantopeSplitting(covariance, rank, alpha, tol, bar)
            return iterate(
                problem, problem.start, tol=tol, max_iterations=limit, limit_name="max_iter"
            )

    def _moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.covariance is None:
            centred = values - values[0]  # this makes a constant column exactly zero
            centred -= centred.mean(0)
            unit = float(units_for(max(float(centred.max()), -float(centred.min()))))
            centred /= unit
            covariance = centred.T @ centred / len(values)
            total = float(covariance.trace())
            if total and not SMALLEST <= total * unit * unit <= LARGEST:
                raise out_of_range("The variance of X", "Scale X by some c, and alpha by c².")
            return covariance * unit * unit, values.mean(0)
        if self.covariance != "precomputed":
            raise ValueError(f"covariance must be None or 'precomputed', got {self.covariance!r}")
        square = values.shape[0] == values.shape[1]
        if not square or (values - values.T).abs().max() > 1e-5 * values.abs().max():
            raise ValueError(
                f"a precomputed covariance must be square and symmetric; X is {tuple(values.shape)}"
            )
        return values / 2 + values.T / 2, values.new_zeros(len(values))


def _components(projection: Tensor, covariance: Tensor, rank: int) -> Tensor:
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
    loadings = loadings[_variances(loadings, covariance).argsort(descending=True, stable=True)]
    peaks = loadings.gather(1, loadings.abs().argmax(1, keepdim=True))
    return loadings * peaks.sign() + 0.0  # adding zero turns −0 into 0


def _variances(loadings: Tensor, covariance: Tensor) -> Tensor:
    """Return the variance of each component's scores, (rank,)."""
    return (loadings @ covariance * loadings).sum(1)
