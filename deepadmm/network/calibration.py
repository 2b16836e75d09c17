"""Setting the thresholds so that the codes have a given density, or fraction of nonzeros."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.layers.parameters import Positive
from deepadmm.layers.stage import Stage
from deepadmm.network.stages import per_layer
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import positive_number

# The search aims for this relative error in the density, and warns at five times as much.
_TOLERANCE, _MOST_SWEEPS = 0.02, 12
# A level is the logarithm of a layer's mean threshold. It stays within this of its first guess.
_MAX_LEVEL_CHANGE = 25.0
# From one layer to the next, codes shrink by about this factor.
_LAYER_DECAY = 0.2
_REMEDY = "Use start='forward', more iterations, or more nonzeros in the layers before it"


def nonzero_shares(codes: Sequence[Tensor]) -> list[float]:
    return [int(code.count_nonzero()) / code.numel() for code in codes]


@torch.no_grad()
def calibrate(
    stages: Sequence[Stage],
    encode: Callable[[], Sequence[Tensor]],
    density: Any,
    signal_size: float,
) -> None:
    """Scale each layer's thresholds until ``encode()`` has its ``density``. None skips a layer.

    The layers affect each other, so they are set in turn until all have their densities at once.
    After an error, the thresholds are restored.
    """
    given = enumerate(per_layer("density", density, len(stages[0].z_updates)))
    wanted = {i: positive_number("density", value) for i, value in given if value is not None}
    if any(value >= 1 for value in wanted.values()):
        raise ValueError(f"density is a fraction, strictly between 0 and 1; got {density!r}")
    if not signal_size:
        raise ValueError("cannot calibrate on a signal that is all zero")
    layers = {index: _Layer(stages, index, wanted[index], signal_size) for index in wanted}
    try:
        search = _Search(layers, encode)
        for sweep in range(_MOST_SWEEPS):
            moves = [search.settle(index, 0.2 if sweep else 1.0) for index in layers]
            if not any(moves):
                break
        search.report()
    except BaseException:
        for layer in layers.values():
            layer.restore()
        raise


class _Layer:
    """One layer's thresholds in all iterations. They keep their ratios, unless all are zero."""

    def __init__(
        self, stages: Sequence[Stage], index: int, density: float, signal_size: float
    ) -> None:
        self.density = density
        found = [getattr(stage.z_updates[index], "threshold", None) for stage in stages]
        parts = [part for part in dict.fromkeys(found) if isinstance(part, Positive)]
        if not parts:
            raise ValueError(
                f"layer {index + 1} has a z-update of your own, whose threshold cannot be set. "
                "Give None as its density."
            )
        self._before = {part: (part.raw.clone(), part.zeros) for part in parts}
        values = [part().double() for part in parts]
        mean = torch.stack(values).mean()
        ratios = [value / mean if mean else torch.ones_like(value) for value in values]
        self._ratios = dict(zip(parts, ratios, strict=True))

        log_size = math.log(signal_size * stages[-1].threshold_unit(index))
        self.level = self.guess = log_size + (index + 1) * math.log(_LAYER_DECAY)

    def move_to(self, level: float) -> None:
        self.level = level
        for part, ratios in self._ratios.items():
            part.assign(ratios * math.exp(level))

    def restore(self) -> None:
        for part, (raw, zeros) in self._before.items():
            part.raw.copy_(raw)
            part.zeros = zeros


class _Search:
    """Finds the level at which a layer has its density. The density falls as the level rises."""

    def __init__(self, layers: dict[int, _Layer], encode: Callable[[], Sequence[Tensor]]) -> None:
        self.layers, self.encode = layers, encode
        self._seen: dict[tuple[float, ...], list[tuple[float, int]]] = {}
        for layer in layers.values():
            layer.move_to(layer.guess)

    def settle(self, index: int, stride: float) -> bool:
        """Bracket the layer's level with doubling steps, and refine it. Tell if it has changed."""
        from scipy.optimize import brentq

        layer = self.layers[index]

        def excess(level: float) -> float:
            layer.move_to(level)
            return self._excess(index, _TOLERANCE)

        first = near = layer.level
        while here := excess(near):
            far = near + math.copysign(stride, here)
            far = min(max(far, layer.guess - _MAX_LEVEL_CHANGE), layer.guess + _MAX_LEVEL_CHANGE)
            there = excess(far)
            if here * there < 0:
                near = brentq(excess, near, far, xtol=1e-4)
                break
            # With a ReLU the density saturates, and a lower threshold would only learn slowly.
            has_levelled = -layer.density < here <= there < here * (1 - _TOLERANCE / 10)
            if far == near or (has_levelled and stride > 1):
                near = first if here == there == excess(first) else near
                break
            near, stride = far, 2 * stride
        layer.move_to(near)
        return near != first

    def report(self) -> None:
        for index, layer in self.layers.items():
            share = self._measured()[index][0]
            if not self._excess(index, 5 * _TOLERANCE):
                continue
            if not share:
                raise ValueError(
                    f"no threshold gives layer {index + 1} a nonzero code: the signal does not "
                    f"reach it in time. {_REMEDY}."
                )
            message = (
                f"layer {index + 1} came to a density of {share:.3g}, not {layer.density:.3g}. "
                "A ReLU keeps only about half of the codes, TopK keeps at most k, and a blank "
                "input gives none."
            )
            remedy = f" {_REMEDY}." if index else ""
            warnings.warn(message + remedy, ConvergenceWarning, stacklevel=5)

    def _excess(self, index: int, tolerance: float) -> float:
        """Return the density's error, or zero if it is within the tolerance or one entry."""
        (share, entries), wanted = self._measured()[index], self.layers[index].density
        is_near = abs(share - wanted) <= max(tolerance * wanted, 1 / entries)
        return 0.0 if share and is_near else share - wanted

    def _measured(self) -> list[tuple[float, int]]:
        """Return each layer's density and its number of entries, at the current levels."""
        levels = tuple(layer.level for layer in self.layers.values())
        if levels not in self._seen:
            codes = self.encode()
            sizes = (code.numel() for code in codes)
            self._seen[levels] = list(zip(nonzero_shares(codes), sizes, strict=True))
        return self._seen[levels]
