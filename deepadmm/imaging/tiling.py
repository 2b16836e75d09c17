"""Large images in overlapping tiles."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

# Tiles start on multiples of this, so that strides and JPEG blocks fall where they do in the whole.
_GRID = 8


@torch.no_grad()
def tiled(
    function: Callable[..., Tensor],
    images: Tensor,
    *aligned: Tensor,
    tile: int = 384,
    overlap: int = 32,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Tensor:
    """``function(images, *aligned)`` for a function that keeps the shape, a tile at a time.

    Each tile is run with ``overlap`` more pixels on each side, which are then dropped. ``aligned``
    holds tensors of the images' height and width, such as a mask. With ``device``, only the tiles
    go there, and the result stays beside ``images``.
    """
    if tile < 1 or overlap < 0 or tile % _GRID or overlap % _GRID:
        raise ValueError(f"tile and overlap must be multiples of {_GRID}, got {tile}, {overlap}")
    spans = list(itertools.product(*(_spans(size, tile) for size in images.shape[-2:])))
    result = torch.empty_like(images)
    for rows, columns in tqdm(
        spans, unit="tile", leave=False, disable=not progress or not spans[1:]
    ):
        top, left = max(rows.start - overlap, 0), max(columns.start - overlap, 0)
        window = ..., slice(top, rows.stop + overlap), slice(left, columns.stop + overlap)
        output = function(*(tensor[window].to(device) for tensor in (images, *aligned)))
        result[..., rows, columns] = output[
            ..., rows.start - top : rows.stop - top, columns.start - left : columns.stop - left
        ]
    return result


def _spans(size: int, tile: int) -> list[slice]:
    """Nearly equal spans, so that the last is no sliver."""
    length = math.ceil(size / math.ceil(size / tile) / _GRID) * _GRID
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
