"""How far an iterate is from optimal, from the last step alone.

With Δ for that step, ``R⁻¹(z − x) = (Δu + (α − 1) R⁻¹Δz) / α``. Each x misses its optimality
condition by ``μρ (R⁻¹Δz + (α − 1) Δu) / α``, and by the move of the layer below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.layers.state import ADMMState, Factors, Observation
from deepadmm.solver.loop import relative

# The floors under the residuals' scales, as fractions of ‖z₀‖ and of ‖μD̄ᴴz₀‖.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-2, 1e-3


class LayerNorms(NamedTuple):
    """Norms (batch,) of ``R⁻¹(z − x)``, ``(R⁻¹Δz + (α − 1) Δu) / α``, ``R⁻¹z`` and u.

    ``drag`` is that of ``D̄ᴴΔz_{ℓ−1}``. The last two are how far ``R⁻¹z`` and u have come since the
    previous test: over many steps, spirals cancel and slow drifts add up.
    """

    gap: Tensor
    miss: Tensor
    code: Tensor
    dual: Tensor
    drag: Tensor
    code_travel: Tensor
    dual_travel: Tensor


class Progress(NamedTuple):
    """The relative residuals, and three guides to ρ; each is (batch,).

    ``ratio`` is ``‖ρu‖ / ‖R⁻¹z‖``, ``imbalance`` is the primal residual over the dual one, and
    ``travel`` is the duals' over the codes'.
    """

    primal: Tensor
    dual: Tensor
    ratio: Tensor
    imbalance: Tensor
    travel: Tensor


def norm(values: Tensor) -> Tensor:
    """``‖v‖`` of each sample in one pass. In float32 only three digits are sure."""
    result: Tensor = torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))
    return result


def floors(signal: Tensor, correlations: Tensor, mu: Tensor) -> Tensor:
    """(2, batch). They let a problem stop whose code or dual is zero."""
    return torch.stack(
        [_PRIMAL_FLOOR * mu.sqrt() * norm(signal), _DUAL_FLOOR * mu * norm(correlations)]
    )


def layer_norms(
    states: Sequence[ADMMState], observation: Observation, factors: Factors, alpha: float
) -> list[LayerNorms]:
    """``states`` are those of the previous test, of the step before last, and of the last."""
    layers, (tested, previous, state) = [], states
    below = None if observation.measurement is None else state.signal - previous.signal
    for layer, (norms, ridge) in enumerate(zip(factors.norms, factors.ridges, strict=True)):
        code, dual, operator = state.codes[layer], state.duals[layer], ridge.operator
        change, pushed = code - previous.codes[layer], dual - previous.duals[layer]
        moved = change * norms
        gap = norm(pushed.add(moved, alpha=alpha - 1)) / alpha
        miss = norm(moved.add_(pushed, alpha=alpha - 1)) / alpha
        drag = 0 * gap if below is None else norm(operator.analyse(operator.pack(below)))
        travel = norm((code - tested.codes[layer]).mul_(norms)), norm(dual - tested.duals[layer])
        layers.append(LayerNorms(gap, miss, norm(code * norms), norm(dual), drag, *travel))
        below = change
    return layers


def progress(
    layers: Sequence[LayerNorms], factors: Factors, floor: Tensor, constraint: tuple[Tensor, Tensor]
) -> Progress:
    """``constraint`` holds the weighted norms of ``Wz₀ − s`` and of s, or zeros."""
    mu, rho = factors.mu[:, None], factors.rho
    gap, miss, code, dual, drag, *travels = map(torch.stack, zip(*layers, strict=True))

    def total(norms: Tensor, weight: Tensor) -> Tensor:
        return (weight * norms.square()).sum(0).sqrt()

    code_size, dual_scale = total(code, mu), rho * total(dual, mu.square())
    primal = relative(total(gap, mu).hypot(constraint[0]), code_size.hypot(constraint[1]), floor[0])
    own = relative(rho * total(miss, mu.square()), dual_scale, floor[1])
    dragged = relative(total(drag, mu.square()), dual_scale, floor[1])
    ratio = relative(rho * total(dual, mu), code_size, floor[0])
    travel = total(travels[1], mu) / total(travels[0], mu)
    # The drag does not shrink with ρ, so it must not drive ρ down.
    return Progress(primal, own.hypot(dragged), ratio, primal / own, travel)
