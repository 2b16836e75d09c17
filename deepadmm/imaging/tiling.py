"""Large images in overlapping tiles."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.utils.checks import positive_integer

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
    workers: int = 1,
    scale: int = 1,
) -> Tensor:
    """``function(images, *aligned)`` by tiles. It keeps the shape, or enlarges by ``scale``.

    Each tile is run with ``overlap`` more pixels on each side, which are then dropped. ``aligned``
    holds tensors of the images' height and width, such as a mask. With ``device``, only the tiles
    go there, and the result stays beside ``images``. ``workers`` tiles run at once and share
    PyTorch's threads, which is faster on a CPU; ``function`` must then be safe to call so.
    """
    if tile < 1 or overlap < 0 or tile % _GRID or overlap % _GRID:
        raise ValueError(f"tile and overlap must be multiples of {_GRID}, got {tile}, {overlap}")
    spans = list(itertools.product(*(_spans(size, tile) for size in images.shape[-2:])))
    result = images.new_empty(*images.shape[:-2], *(scale * size for size in images.shape[-2:]))

    @torch.no_grad()  # each thread has its own setting
    def run(span: tuple[slice, ...]) -> Tensor:
        rows, columns = span
        top, left = max(rows.start - overlap, 0), max(columns.start - overlap, 0)
        window = ..., slice(top, rows.stop + overlap), slice(left, columns.stop + overlap)
        output = function(*(tensor[window].to(device) for tensor in (images, *aligned)))
        return output[..., _moved(rows, top, scale), _moved(columns, left, scale)]

    with _mapping(min(positive_integer("workers", workers), len(spans))) as each:
        outputs = tqdm(
            each(run, spans),
            total=len(spans),
            unit="tile",
            leave=False,
            disable=None if progress and spans[1:] else True,  # None is on a terminal only
        )
        for output, (rows, columns) in zip(outputs, spans, strict=True):
            result[..., _moved(rows, 0, scale), _moved(columns, 0, scale)] = output
    return result


@contextmanager
def _mapping(workers: int) -> Iterator[Callable[..., Any]]:
    """``map``, over this many threads."""
    if workers == 1:
        yield map
        return
    threads = torch.get_num_threads()
    share = max(threads // workers, 1)
    pool = ThreadPoolExecutor(workers, initializer=_use_threads, initargs=(share,))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call sets its count, and would undo the next line
    torch.set_num_threads(count)


def _moved(span: slice, origin: int, scale: int) -> slice:
    return slice(scale * (span.start - origin), scale * (span.stop - origin))


def _spans(size: int, tile: int) -> list[slice]:
    """Nearly equal spans, so that the last is no sliver."""
    length = math.ceil(size / math.ceil(size / tile) / _GRID) * _GRID
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
