"""The one interface of whatever runs the layers' updates without gradients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries.operator import Operator, Ridge
from deepadmm.penalties.groups import Groups
from deepadmm.utils.tensors import per_atom, sample_norm


class Layer(NamedTuple):
    """``μ/2 ‖s − D̄z‖² + Σ bounds · |z|``, where z is ``norms`` times a code of ``shape``.

    ``norms`` and ``bounds`` are (atoms,). With ``one_sided``, z ≥ 0. Unless the layer ``is_plain``,
    the penalty is ``Σ_g bounds · weights · ‖z_g‖₂ + Σ l1 · |z| + Σ l2/2 · z²``, with l1 and l2 of
    (atoms,), and the first term may have a smooth part whose γ is ``smooth``.
    """

    operator: Operator
    norms: Tensor
    bounds: Tensor
    mu: Tensor
    one_sided: bool
    shape: torch.Size
    l1: Tensor | None = None
    l2: Tensor | None = None
    group: int = 1
    joint: bool = False
    weights: Tensor | None = None
    smooth: Tensor | None = None

    @property
    def groups(self) -> Groups:
        return Groups(self.group, self.joint)

    @property
    def has_plain_penalty(self) -> bool:
        """Whether it is ``Σ bounds · |z|``."""
        extras = self.l1, self.l2, self.weights
        return self.groups.are_single and all(extra is None for extra in extras)

    @property
    def is_plain(self) -> bool:
        return self.has_plain_penalty and self.smooth is None

    def limits(self) -> Tensor:
        """The correlation, or group's norm of them, beyond which a code leaves zero, or near it.

        It broadcasts against the code.
        """
        shape = (-1, *[1] * (len(self.shape) - 2))
        limits = self.bounds.reshape(shape) * (1 if self.weights is None else self.weights)
        return limits if self.l1 is None else limits + self.l1.reshape(shape)

    def scaled(self, code: Tensor) -> Tensor:
        """z, as a new tensor."""
        return code * per_atom(self.norms, code)

    def decode(self, code: Tensor) -> Tensor:
        """``D code``."""
        return self.operator.unpack(self.operator.synthesise(self.scaled(code)))


class StepSizes(NamedTuple):
    """How the first layer steps. ``rho``, ``penalty`` and ``carry`` are scalars or (batch,).

    The ridge is ``rho``, and the thresholds are ``bounds / penalty``. Before the first step, u is
    multiplied by ``carry``. An untied dictionary brings its own ``ridge`` and ``norms``.
    ``smooth`` is the γ of the ridge's smooth part: a scalar or (batch,). It changes with ``rho``.
    """

    rho: Tensor
    penalty: Tensor
    bounds: Tensor
    alpha: Tensor
    carry: Tensor
    ridge: Ridge | None = None
    norms: Tensor | None = None
    smooth: Tensor | None = None

    def ridge_of(self, operator: Operator, rows: Tensor | None = None) -> Ridge:
        smooth = None if self.smooth is None else chosen(self.smooth, rows)
        return Ridge(operator, chosen(self.rho, rows), smooth)


class Motion(NamedTuple):
    """The last step of one block (z, u): ‖Δz‖², ‖Δu‖², ⟨Δz, Δu⟩, ‖z‖² and ‖u‖², each (batch,).

    ``drag`` is the square of any other miss in the block's optimality condition.
    """

    moved: Tensor
    pushed: Tensor
    cross: Tensor
    size: Tensor
    dual: Tensor
    drag: Tensor


class Report(NamedTuple):
    """What the last step gave: ``D̄x`` with any smooth part and, if it was measured, the rest.

    ``misfit`` is ``‖s − D̄z‖²``, and ``cost`` all the objective's later terms. ``synthesis`` is D̄z.
    The step was not ``complete`` if it looked only at a working set.
    """

    fit: Tensor
    synthesis: Tensor | None = None
    misfit: Tensor | None = None
    cost: Tensor | None = None
    motions: Sequence[Motion] = ()
    complete: bool = True


class Excess(NamedTuple):
    """Of correlations c over ``share · bounds``: the largest c / bounds, ‖e‖², and D̄e."""

    ratio: Tensor
    energy: Tensor
    gradient: Tensor | None


class MaskedLink(NamedTuple):
    """A signal ``v + d`` that follows the fit, entry by entry. None of these is packed.

    With ``t = αD̄x + (1 − α)v − d``, the next are ``d = gain · (data − t)`` and ``v = t + d``.
    """

    signal: Tensor
    copy: Tensor
    data: Tensor
    gain: Tensor


Codes = tuple[tuple[Tensor, ...], tuple[Tensor, ...]]


class Coder(ABC):
    """The x-, z- and dual updates of a batch. It keeps z and u in whatever form suits it.

    Signals are packed by the first layer's operator. ``rows`` names the samples to work on, and
    results cover those alone; None is all of them.
    """

    # Leaving finished samples out pays once they are this share of the batch.
    worth_skipping = 0.2
    # Set once a plainer coder would do better from here on.
    is_outgrown = False
    # Unless this is set, a coder may save itself the copy of ``Report.synthesis``.
    reports_synthesis = False

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = layers

    @abstractmethod
    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> Report:
        """Take ``steps`` iterations towards ``signal``, which covers the whole batch."""

    @abstractmethod
    def unload(self) -> Codes:
        """The layers' codes, and their duals at the last ρ, ``penalty / μ₁``. It ends the coder."""

    def advance_masked(
        self, link: MaskedLink, step_sizes: StepSizes, steps: int
    ) -> MaskedLink | None:
        """Take unmeasured steps that each update ``link`` too, if this coder can."""
        return None

    def look_everywhere(self) -> None:  # noqa: B027
        """Make the next measured step complete."""

    def deeper_penalties(self) -> list[Tensor]:
        """The penalty, (batch,), of each of ``Report.motions`` after the first."""
        return []

    def rescale_deeper(self, factors: Tensor) -> None:  # noqa: B027
        """Multiply those penalties by (blocks, batch)."""

    def deeper_multipliers(self) -> list[Tensor]:
        """An estimate of ``μ_ℓ (z_{ℓ−1} − D_ℓ z_ℓ)`` at the optimum, from the second layer on."""
        return []

    def excess(
        self, point: Tensor, share: float, rows: Tensor | None, repair: bool
    ) -> Excess | None:
        """That of ``D̄ᴴ point``, if this coder finds it faster than its operator would."""
        return None

    def sparse_codes(self) -> tuple[Tensor, ...]:
        """In place of ``unload``: the codes as sparse tensors."""
        return tuple(code.to_sparse() for code in self.unload()[0])


def motion(z: Tensor, u: Tensor, moved: Tensor, pushed: Tensor) -> Motion:
    """From dense tensors. It overwrites ``moved``."""
    sizes = [sample_norm(values).square() for values in (moved, pushed, z, u)]
    cross = (sample_norm(moved.add_(pushed)).square() - sizes[0] - sizes[1]) / 2
    return Motion(sizes[0], sizes[1], cross, sizes[2], sizes[3], torch.zeros_like(cross))


def chosen(values: Tensor, rows: Tensor | None) -> Tensor:
    """Those rows of a batch. A scalar serves them all."""
    return values if rows is None or not values.ndim else values[rows]
