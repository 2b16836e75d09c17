"""Processing of large images in overlapping tiles."""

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

# Tiles start at multiples of this, so that strides and JPEG blocks align as in the whole image.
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
    """Compute ``function(images, *aligned)`` tile by tile. The output is ``scale`` times larger.

    Each tile has ``overlap`` extra pixels on each side, which are dropped from its output.
    ``aligned`` holds tensors with the images' height and width, such as a mask. Only the tiles
    move to ``device``, and the result stays on the device of ``images``. ``workers`` tiles run at
    once and share PyTorch's threads. That is faster on a CPU, but ``function`` must be thread-safe.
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
        return output[..., _shifted(rows, top, scale), _shifted(columns, left, scale)]

    with _thread_map(min(positive_integer("workers", workers), len(spans))) as map_tiles:
        outputs = tqdm(
            map_tiles(run, spans),
            total=len(spans),
            unit="tile",
            leave=False,
            disable=None if progress and spans[1:] else True,  # None hides it off a terminal
        )
        for output, (rows, columns) in zip(outputs, spans, strict=True):
            result[..., _shifted(rows, 0, scale), _shifted(columns, 0, scale)] = output
    return result


@contextmanager
def _thread_map(workers: int) -> Iterator[Callable[..., Any]]:
    """Yield a version of ``map`` that runs on this many threads."""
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


def _shifted(span: slice, origin: int, scale: int) -> slice:
    return slice(scale * (span.start - origin), scale * (span.stop - origin))


def _spans(size: int, tile: int) -> list[slice]:
    """Split ``size`` into nearly equal spans, so that the last one is not very short."""
    length = math.ceil(size / math.ceil(size / tile) / _GRID) * _GRID
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
