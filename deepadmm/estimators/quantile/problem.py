"""The data of one regression, prepared once for a whole grid of penalties.

There are n rows, p predictors, m responses, b quantile levels and K splines. Rows come last in
every tensor, so that each product with the data is one plain matrix multiplication.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.estimators._scales import SMALLEST, out_of_range, units_for
from deepadmm.estimators._shared import to_numpy

_EPS = torch.finfo(torch.float64).eps
# Residuals below this share of the responses' spread count as zero.
_EXACT_FIT = 1e-3
# The solver squares the responses, so they must be within this factor of 1.
_SAFE_SIZE = 1e150


class Weights(NamedTuple):
    """Weights c_i on the singular values, (min(rank X, m),), and d_jg on the groups, (m, p)."""

    rank: Tensor
    group: Tensor


@dataclass(frozen=True)
class QuantileFit:
    """A solution, with the dual that warm-starts a solve at nearby alphas."""

    splines: Tensor  # Θ for the rows of QuantileProblem.design, (K, m, p + 1)
    low_rank: Tensor  # Z in the coordinates of QuantileProblem.span, (m, rank X)
    signs: Tensor  # the check loss's subgradient at each residual, (b, m, n)
    step: float | None = None  # 1/ρ, for the solver's final penalty parameter ρ
    iterations: int = 0
    converged: bool = True
    message: str = ""

    @property
    def singular_values(self) -> Tensor:
        """σ_i(Z), with exact zeros beyond the rank."""
        values = torch.linalg.svdvals(self.low_rank)
        return torch.where(values > 1e-10 * values[:1], values, 0.0)

    @property
    def rank(self) -> int:
        return int(self.singular_values.count_nonzero())

    @property
    def support(self) -> Tensor:
        """A mask (m, p) of the nonzero groups."""
        return self.splines[:, :, 1:].any(dim=0)


def check_loss(residuals: Tensor, levels: Tensor) -> Tensor:
    """Return ``ρ_τ(e) = e (τ − 1[e < 0])`` for each entry."""
    return levels * residuals - residuals.clamp_max(0)


def typical_size(values: Tensor) -> Tensor:
    """Return the median of the nonzero magnitudes along the last axis, or 1 if there are none."""
    magnitudes = torch.where(values != 0, values.abs(), torch.nan)
    return magnitudes.nanmedian(dim=-1).values.nan_to_num(1.0)


class QuantileProblem:
    """X (n, p) and Y (n, m), with the levels (b,) and the splines at those levels (b, K).

    The solver always sees centred predictors of unit variance, which is only a change of
    variables. With ``standardize``, the objective itself is that of the standardised data.
    """

    def __init__(
        self, X: Tensor, Y: Tensor, levels: Tensor, basis: Tensor, *, standardize: bool
    ) -> None:
        self.X, self.Y, self.basis, self.standardize = X, Y, basis, standardize
        self.levels = levels.reshape(-1, 1, 1)
        self.samples = len(X)

        units = _column_units(X)
        self._x_mean, spread = units * (X / units).mean(0), units * (X / units).std(0, correction=0)
        varies = spread > self.samples * _EPS * self._x_mean.abs()
        self._x_scale = torch.where(varies, spread, 1.0)
        scaled = varies * (X - self._x_mean) / self._x_scale
        self.design = torch.cat([X.new_ones(1, self.samples), scaled.T])
        # The objective's ‖θ_jg‖ is the solver's, divided by this.
        self.column_units = torch.ones_like(spread) if standardize else self._x_scale

        self._y_centre = Y.median(0).values
        centred = (Y - self._y_centre).T.contiguous()
        self.y_scale = typical_size(centred) if standardize else torch.ones_like(self._y_centre)
        self.responses = centred / self.y_scale[:, None]
        size = float(typical_size(self.responses.flatten()))
        if not 1 / _SAFE_SIZE < size < _SAFE_SIZE:
            raise out_of_range("The squares of y", "Rescale y, or set standardize=True.")
        slopes = typical_size(centred)[:, None] / spread[varies]
        if not (slopes.isfinite() & (slopes >= SMALLEST)).all() or not scaled.isfinite().all():
            raise out_of_range("A coefficient, which scales with y divided by X,", "Rescale them.")
        self.exact_fit = _EXACT_FIT * size

        self.span, self._span_to_coef = _column_space(scaled) if standardize else _column_space(X)

    def null_fit(self) -> QuantileFit:
        """Return the starting point, with only intercepts, near the marginal quantiles."""
        responses, predictors = len(self.responses), len(self.design)
        positions = (self.levels.flatten() * self.samples).long()
        quantiles = self.responses.sort(dim=1).values[:, positions].T
        splines = self.X.new_zeros(self.basis.shape[1], responses, predictors)
        splines[:, :, 0] = torch.linalg.pinv(self.basis) @ quantiles
        signs = self.levels - (self.responses < quantiles.unsqueeze(-1)).to(self.X.dtype)
        return QuantileFit(splines, self.X.new_zeros(responses, len(self.span)), signs)

    def residuals(self, fit: QuantileFit) -> Tensor:
        """Return ``Y − Z − V_ℓΘ``, (b, m, n)."""
        sparse = torch.tensordot(self.basis, fit.splines @ self.design, dims=1)
        return self.responses - fit.low_rank @ self.span - sparse

    def typical_residual(self, residuals: Tensor) -> float:
        """Return a positive, robust scale: the median size of the middle level's residuals."""
        return float(residuals[len(residuals) // 2].abs().median()) + self.exact_fit

    def loss(self, fit: QuantileFit) -> Tensor:
        """Return the check loss, summed over responses and averaged over rows and levels."""
        return check_loss(self.residuals(fit), self.levels).mean(dim=(0, 2)).sum()

    def parameters(self, fit: QuantileFit) -> int:
        """Count the free parameters of Z, plus one for each nonzero group."""
        rank = fit.rank
        return rank * (len(self.span) + len(self.responses) - rank) + int(fit.support.sum())

    def group_norms(self, fit: QuantileFit) -> Tensor:
        """Return ‖θ_jg‖, (m, p)."""
        return fit.splines[:, :, 1:].norm(dim=0) / self.column_units

    def objective(self, fit: QuantileFit, weights: Weights) -> Tensor:
        """Return the loss plus both penalties."""
        rank = weighted_sum(weights.rank, fit.singular_values)
        return self.loss(fit) + rank + weighted_sum(weights.group, self.group_norms(fit))

    def gradient_norms(self, fit: QuantileFit) -> Weights:
        """Return the gradient's size on Z and on each group. Weights above it keep them zero."""
        signs = fit.signs / (self.samples * len(self.levels))
        on_splines = torch.tensordot(self.basis.T, signs, dims=1) @ self.design[1:].T
        on_low_rank = torch.linalg.svdvals(signs.sum(0) @ self.span.T)
        return Weights(on_low_rank, on_splines.norm(dim=0) * self.column_units)

    def coefficients(self, fit: QuantileFit) -> tuple[Tensor, Tensor]:
        """Return L (p, m) and Θ (K, p + 1, m) for X and Y as they were given."""
        low_rank = self._span_to_coef @ fit.low_rank.T * self.y_scale
        splines = fit.splines.mT * self.y_scale
        slopes = splines[:, 1:] / self._x_scale[:, None]
        intercepts = splines[:, 0] + self._y_centre - self._x_mean @ slopes
        if self.standardize:
            low_rank = low_rank / self._x_scale[:, None]
            intercepts = intercepts - self._x_mean @ low_rank
        return low_rank, torch.cat([intercepts.unsqueeze(1), slopes], dim=1)


def weighted_sum(weights: Tensor, sizes: Tensor) -> Tensor:
    """Return Σ weight · size, where an infinite weight times a zero size counts as zero."""
    return torch.where(sizes > 0, weights * sizes, 0.0).sum()


def _column_units(X: Tensor) -> Tensor:
    """Return the unit by which each column is divided before it is squared."""
    return torch.from_numpy(units_for(to_numpy(X.abs().amax(0)))).to(X)


def _column_space(X: Tensor) -> tuple[Tensor, Tensor]:
    """Return orthonormal rows Q (rank X, n) that span the columns of X, and X⁺Qᵀ (p, rank X)."""
    # The rank is judged on unit columns, or a column in small units would pass for rounding error.
    peaks = _column_units(X)
    norms = peaks * (X / peaks).norm(dim=0)
    units = torch.where(norms > 0, norms, 1.0)
    left, values, right = torch.linalg.svd(X / units, full_matrices=False)
    rank = int((values > max(X.shape) * _EPS * values[0]).sum())
    inverse = right[:rank].T / values[:rank] / units[:, None]
    if rank < X.shape[1]:
        row_space = torch.linalg.qr(right[:rank].T * units[:, None]).Q
        inverse = row_space @ (row_space.T @ inverse)
    return left[:, :rank].T.contiguous(), inverse
