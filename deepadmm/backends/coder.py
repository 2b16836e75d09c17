"""The interface of the backends that run ADMM's updates without gradients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries.operator import Operator, Ridge
from deepadmm.penalties.groups import Groups
from deepadmm.utils.tensors import per_atom, sample_norm


class LayerProblem(NamedTuple):
    """One layer's terms, ``μ/2 ‖s − D̄z‖² + Σ bounds · |z|``, where z is ``norms`` times its code.

    The code has ``shape``. ``norms``, ``bounds``, ``l1`` and ``l2`` are (atoms,). ``one_sided``
    adds z ≥ 0. The general penalty is ``Σ_g bounds · weights · ‖z_g‖₂ + Σ l1 · |z| + Σ l2/2 · z²``.
    ``smooth`` is γ, if the first term has a smooth part.
    """

    operator: Operator
    norms: Tensor
    bounds: Tensor
    mu: Tensor
    one_sided: bool
    shape: torch.Size
    l1: Tensor | None = None
    l2: Tensor | None = None
    groups: Groups = Groups()
    weights: Tensor | None = None
    smooth: Tensor | None = None

    @property
    def has_plain_penalty(self) -> bool:
        """True if the penalty is ``Σ bounds · |z|``."""
        extras = self.l1, self.l2, self.weights
        return self.groups.are_single and all(extra is None for extra in extras)

    @property
    def is_plain(self) -> bool:
        return self.has_plain_penalty and self.smooth is None

    def extras(self) -> list[str]:
        """Name everything that keeps this layer from being plain, for a message."""
        parts = {
            "a smooth part": self.smooth is not None,
            "weights": self.weights is not None,
            "a Group or Joint penalty": not self.groups.are_single,
            "a second ℓ1 term": self.l1 is not None,
            "an ℓ2 term": self.l2 is not None,
        }
        return [name for name, is_present in parts.items() if is_present]

    def limits(self) -> Tensor:
        """Return the correlation above which a code becomes nonzero. It broadcasts to the code.

        For a group, it limits the norm of the correlations, and is approximate if l1 is set.
        """
        shape = (-1, *[1] * (len(self.shape) - 2))
        limits = self.bounds.reshape(shape) * (1 if self.weights is None else self.weights)
        return limits if self.l1 is None else limits + self.l1.reshape(shape)

    def scaled(self, code: Tensor) -> Tensor:
        """Return ``z = norms · code`` as a new tensor."""
        return code * per_atom(self.norms, code)

    def decode(self, code: Tensor) -> Tensor:
        return self.operator.unpack(self.operator.synthesise(self.scaled(code)))


class StepSizes(NamedTuple):
    """The first layer's step. ``rho``, ``beta``, ``dual_scale``, ``smooth``: scalar or (batch,).

    ``rho`` is the ridge of the x-update. ``beta`` is the penalty parameter β of the constraint
    x = z, usually ρμ, and the thresholds are ``bounds / beta``. The dual u is multiplied by
    ``dual_scale`` before the first step. An untied dictionary has its own ``ridge`` and ``norms``.
    ``smooth`` is the γ of the x-update's smooth part, and may change only together with ``rho``.
    """

    rho: Tensor
    beta: Tensor
    bounds: Tensor
    alpha: Tensor
    dual_scale: Tensor
    ridge: Ridge | None = None
    norms: Tensor | None = None
    smooth: Tensor | None = None


class StepNorms(NamedTuple):
    """‖Δz‖², ‖Δu‖², ⟨Δz, Δu⟩, ‖z‖² and ‖u‖² for the last step of one block (z, u), each (batch,).

    ``extra_residual_sq`` is the squared norm of any other term of the block's dual residual.
    """

    dz_sq: Tensor
    du_sq: Tensor
    dz_du: Tensor
    z_sq: Tensor
    u_sq: Tensor
    extra_residual_sq: Tensor


class StepResult(NamedTuple):
    """The last step's ``fit``, which is D̄x plus any smooth part. Measuring a step gives the rest.

    ``synthesis`` is D̄z, ``misfit`` is ``‖s − D̄z‖²``, and ``other_terms`` is the remainder of the
    objective. A full step updates every code at full precision, and not just a working set.
    ``lower_bound`` is a dual bound on the optimum for the packed signal, or zero if unknown.
    """

    fit: Tensor
    synthesis: Tensor | None = None
    misfit: Tensor | None = None
    other_terms: Tensor | None = None
    step_norms: Sequence[StepNorms] = ()
    is_full_step: bool = True
    lower_bound: Tensor | None = None


class Violation(NamedTuple):
    """``max(c / bounds)``, ‖e‖² and its gradient, where c exceeds ``share · bounds`` by e.

    The gradient is that of ‖e‖²/2 with respect to each layer's multiplier. It may be empty.
    """

    ratio: Tensor
    energy: Tensor
    gradient: list[Tensor]


class MaskedSplit(NamedTuple):
    """The variables of inpainting, all unpacked. The coder fits ``signal = v + d``; ``copy`` is v.

    With ``t = αD̄x + (1 − α)v − d``, each step sets ``d = gain · (data − t)`` and ``v = t + d``.
    """

    signal: Tensor
    copy: Tensor
    data: Tensor
    gain: Tensor


Codes = tuple[tuple[Tensor, ...], tuple[Tensor, ...]]


class Coder(ABC):
    """Runs the x-, z- and dual updates of a batch, and stores z and u in a form of its own.

    Signals are packed by the first layer's operator. ``rows`` holds the indices of the samples to
    work on, or is None for all of them. Results cover only those samples.
    """

    # Skipping converged samples saves time once they make up this fraction of the batch.
    skip_fraction = 0.2
    # A coder sets this once a PyTorch coder would be faster, or more reliable, from here on.
    needs_fallback = False
    # Unless the caller sets this, a coder may leave out ``StepResult.synthesis``.
    reports_synthesis = False
    # If this is set, a coder may skip a sample's remaining steps once its residuals are below it.
    tolerance: float | None = None

    def __init__(self, layers: Sequence[LayerProblem]) -> None:
        self.layers = layers
        self._kept_ridge: Ridge | None = None

    @abstractmethod
    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        """Run ``steps`` iterations to fit ``signal``, which covers the whole batch."""

    @abstractmethod
    def unload(self) -> Codes:
        """Return the codes, and their duals at the last ρ = β/μ₁. The coder cannot run again."""

    def advance_masked(
        self, split: MaskedSplit, step_sizes: StepSizes, steps: int
    ) -> MaskedSplit | None:
        """Run unmeasured steps that also update ``split``. Return None if that is unsupported."""
        return None

    def request_full_step(self) -> None:  # noqa: B027
        """Make the next measured step a full step."""

    def note_residuals(self, primal: Tensor, dual: Tensor, tol: float) -> None:  # noqa: B027
        """Note a failed test's residuals. If the next may pass, it should follow a full step."""

    def deeper_betas(self) -> list[Tensor]:
        """Return the penalty parameter, (batch,), of each block after the first."""
        return []

    def rescale_deeper(self, factors: Tensor) -> None:  # noqa: B027
        """Multiply the ``deeper_betas`` by ``factors``, (blocks, batch)."""

    def deeper_multipliers(self) -> list[Tensor]:
        """Estimate the optimal ``μ_ℓ (z_{ℓ−1} − D_ℓ z_ℓ)`` for each layer after the first."""
        return []

    def violation(
        self, point: Sequence[Tensor], share: float, rows: Tensor | None, repair: bool
    ) -> Violation | None:
        """Measure ``c = D̄_ℓᴴ y_ℓ − R_ℓ y_{ℓ+1}``, or return None if the operators are as fast.

        ``point`` holds each y_ℓ, and only y₁ is packed. A ``repair`` needs the gradient.
        """
        return None

    def ridge_for(self, step_sizes: StepSizes, rows: Tensor | None) -> Ridge:
        """Return the first layer's ridge solver, which is kept until ρ changes."""
        if step_sizes.ridge is not None:
            return step_sizes.ridge
        if (
            self._kept_ridge is None
            or rows is not None
            or self._kept_ridge.rho is not step_sizes.rho
        ):
            smooth = None if step_sizes.smooth is None else select_rows(step_sizes.smooth, rows)
            self._kept_ridge = Ridge(
                self.layers[0].operator, select_rows(step_sizes.rho, rows), smooth
            )
        return self._kept_ridge

    def sparse_codes(self) -> tuple[Tensor, ...]:
        """Return the codes as sparse tensors. Call this instead of ``unload``."""
        return tuple(code.to_sparse() for code in self.unload()[0])


def step_norms(z: Tensor, u: Tensor, dz: Tensor, du: Tensor) -> StepNorms:
    """Compute the norms of a step from dense tensors. This overwrites ``dz``."""
    dz_sq, du_sq, z_sq, u_sq = (sample_norm(values).square() for values in (dz, du, z, u))
    dz_du = (sample_norm(dz.add_(du)).square() - dz_sq - du_sq) / 2
    return StepNorms(dz_sq, du_sq, dz_du, z_sq, u_sq, torch.zeros_like(dz_du))


def select_rows(values: Tensor, rows: Tensor | None) -> Tensor:
    """Return ``values[rows]``, or ``values`` itself if it is a scalar or ``rows`` is None."""
    return values if rows is None or not values.ndim else values[rows]
