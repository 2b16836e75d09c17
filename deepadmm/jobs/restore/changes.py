"""How much ``restore`` changed, so that its message claims no more than it did."""

import numpy as np
from torch import Tensor

NEXT_TO_NOTHING = "changed next to nothing"
_EARLIER_COMPRESSION = (
    ", and most of the block grid remains: the image was probably compressed more strongly before "
    "it was last saved"
)
# RMS changes in 255ths. Decoders differ by about 0.5 in their rounding alone.
_LEAST_CHANGE, _CLEAR_CHANGE = 1.0, 2.0
# The model takes away most of the block grid of the compression that the file records, and little
# of an earlier one's. A grid that stands out by less than the first figure is not measurable.
_LEAST_GRID, _MOST_GRID_LEFT = 0.1, 0.55
_BLOCK = 8
# In 255ths: larger differences between neighbours are edges, and smaller ones are rounding.
_LARGEST_STEP, _SMALLEST_STEP = 4.0, 0.05
_ROWS_AT_ONCE = 256


def describe_deblocking(decoded: Tensor, restored: Tensor, share: float) -> str:
    """What making ``share`` of the change from ``decoded`` to ``restored`` does to a JPEG."""
    restored = restored.clamp(0, 1)
    change = 255 * share * float(restored.dist(decoded)) / decoded.numel() ** 0.5
    amount = f"an RMS change of {change:.1f}/255"
    before = _block_grid(decoded)
    grid_remains = before > _LEAST_GRID and _block_grid(restored) > _MOST_GRID_LEFT * before
    if change < _LEAST_CHANGE:
        claim = f"the JPEG model {NEXT_TO_NOTHING} ({amount})"
    elif change < _CLEAR_CHANGE or grid_remains:
        claim = f"JPEG artefacts slightly reduced ({amount})"
    else:
        claim = "JPEG artefacts removed" if share == 1 else "JPEG artefacts reduced"
    return claim + _EARLIER_COMPRESSION * grid_remains


def is_negligible(before: np.ndarray, after: np.ndarray, white: float | None = None) -> bool:
    """True if the arrays (channels, H, W) differ by little more than rounding.

    Floats that will be stored as integers come with ``white``, the integer that 1 becomes.
    """
    if before.shape != after.shape:
        return False
    if white is None and before.dtype.kind == "f":
        return np.array_equal(before, after, equal_nan=True)
    moved = 0
    for top in range(0, before.shape[1], _ROWS_AT_ONCE):
        old, new = (each[:, top : top + _ROWS_AT_ONCE].astype(float) for each in (before, after))
        steps = abs(new - old) if white is None else (white * abs(new.clip(0, 1) - old)).round()
        if steps.max() > 1:
            return False
        moved += int(np.count_nonzero(steps))
    return bool(10 * moved < before.size)


def _block_grid(pixels: Tensor) -> float:
    """The share by which the steps between neighbours are larger at every eighth row and column."""
    brightness, excesses = (255 * pixels[0]).round_().mean(0), []
    if min(brightness.shape) <= 4 * _BLOCK:
        return 0.0
    for plane in (brightness, brightness.T):
        steps = plane.diff(dim=0).abs_().clamp_(max=_LARGEST_STEP).mean(1) + _SMALLEST_STEP
        by_phase = steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(0)
        excesses.append(float(by_phase.max() / by_phase.median()) - 1)
    return min(excesses)
