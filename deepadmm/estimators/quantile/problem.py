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
# Residuals below this share of the responses' spread are as good as zero.
_EXACT_FIT = 1e-3
# The solver squares the responses, so it takes them only within this factor of 1.
_SAFE_SIZE = 1e150


class Weights(NamedTuple):
    """c_i for the singular values, (min(rank X, m),), and d_jg for the groups, (m, p)."""

    rank: Tensor
    group: Tensor


@dataclass(frozen=True)
class Fit:
    """A solution, with the dual that warm-starts its neighbours."""

    splines: Tensor  # Θ for the rows of Problem.design, (K, m, p + 1)
    low_rank: Tensor  # Z in the coordinates of Problem.span, (m, rank X)
    signs: Tensor  # the check loss's subgradient at each residual, (b, m, n)
    step: float | None = None  # the inverse of the ADMM penalty that the solver settled on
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
        """The rank of Z."""
        return int(self.singular_values.count_nonzero())

    @property
    def support(self) -> Tensor:
        """Which groups are not zero, (m, p)."""
        return self.splines[:, :, 1:].any(dim=0)


def check_loss(residuals: Tensor, levels: Tensor) -> Tensor:
    """``ρ_τ(e) = e (τ − 1[e < 0])`` for each entry."""
    return levels * residuals - residuals.clamp_max(0)


def typical_size(values: Tensor) -> Tensor:
    """The median of the nonzero magnitudes along the last axis, or 1 if there are none."""
    magnitudes = torch.where(values != 0, values.abs(), torch.nan)
    return magnitudes.nanmedian(dim=-1).values.nan_to_num(1.0)


class Problem:
    """X (n, p) and Y (n, m), with the levels (b,) and the splines at those levels (b, K).

    The solver always sees centred predictors of unit variance, which is only a change of
    variables. ``standardize`` changes the objective too: it is then that of the standardised data.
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

    def null_fit(self) -> Fit:
        """Intercepts near the marginal quantiles, and nothing else: where a solve starts."""
        responses, predictors = len(self.responses), len(self.design)
        positions = (self.levels.flatten() * self.samples).long()
        quantiles = self.responses.sort(dim=1).values[:, positions].T
        splines = self.X.new_zeros(self.basis.shape[1], responses, predictors)
        splines[:, :, 0] = torch.linalg.pinv(self.basis) @ quantiles
        signs = self.levels - (self.responses < quantiles.unsqueeze(-1)).to(self.X.dtype)
        return Fit(splines, self.X.new_zeros(responses, len(self.span)), signs)

    def residuals(self, fit: Fit) -> Tensor:
        """``Y − Z − V_ℓΘ``, (b, m, n)."""
        sparse = torch.tensordot(self.basis, fit.splines @ self.design, dims=1)
        return self.responses - fit.low_rank @ self.span - sparse

    def typical_residual(self, residuals: Tensor) -> float:
        """Their median size at the middle level: a positive scale that outliers do not move."""
        return float(residuals[len(residuals) // 2].abs().median()) + self.exact_fit

    def loss(self, fit: Fit) -> Tensor:
        """The check loss, summed over the responses and averaged over the rows and levels."""
        return check_loss(self.residuals(fit), self.levels).mean(dim=(0, 2)).sum()

    def parameters(self, fit: Fit) -> int:
        """The free parameters of Z, plus one for each nonzero group."""
        rank = fit.rank
        return rank * (len(self.span) + len(self.responses) - rank) + int(fit.support.sum())

    def group_norms(self, fit: Fit) -> Tensor:
        """‖θ_jg‖, (m, p)."""
        return fit.splines[:, :, 1:].norm(dim=0) / self.column_units

    def objective(self, fit: Fit, weights: Weights) -> Tensor:
        """The loss plus both penalties."""
        rank = weighted_sum(weights.rank, fit.singular_values)
        return self.loss(fit) + rank + weighted_sum(weights.group, self.group_norms(fit))

    def pull(self, fit: Fit) -> Weights:
        """The size of the loss's gradient on Z and on each group: the weights that hold a zero."""
        signs = fit.signs / (self.samples * len(self.levels))
        on_splines = torch.tensordot(self.basis.T, signs, dims=1) @ self.design[1:].T
        on_low_rank = torch.linalg.svdvals(signs.sum(0) @ self.span.T)
        return Weights(on_low_rank, on_splines.norm(dim=0) * self.column_units)

    def coefficients(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """L (p, m) and Θ (K, p + 1, m) for X and Y as they were given."""
        low_rank = self._span_to_coef @ fit.low_rank.T * self.y_scale
        splines = fit.splines.mT * self.y_scale
        slopes = splines[:, 1:] / self._x_scale[:, None]
        intercepts = splines[:, 0] + self._y_centre - self._x_mean @ slopes
        if self.standardize:
            low_rank = low_rank / self._x_scale[:, None]
            intercepts = intercepts - self._x_mean @ low_rank
        return low_rank, torch.cat([intercepts.unsqueeze(1), slopes], dim=1)


def weighted_sum(weights: Tensor, sizes: Tensor) -> Tensor:
    """Σ weight · size, where an infinite weight on a zero costs nothing."""
    return torch.where(sizes > 0, weights * sizes, 0.0).sum()


def _column_units(X: Tensor) -> Tensor:
    """What to divide each column by before it is squared."""
    return torch.from_numpy(units_for(to_numpy(X.abs().amax(0)))).to(X)


def _column_space(X: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows Q (rank X, n) that span the columns of X, and X⁺Qᵀ (p, rank X)."""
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
