"""Analysis and synthesis with circular filters, as matrix products with patches of the signal.

A signal is (batch, channels, height, width), and the filters are (atoms, taps). Synthesis takes two
kernels: one stores each row's patch, and ``overlap_add`` sums the patches. Atomic additions would
need only one, but their order, and so their result, would vary from run to run.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from deepadmm.backends.triton.kernels.tiles import add_product, load_tile


@triton.jit
def analyse(
    signal: tensor,
    filters: tensor,
    row: tensor,
    atom: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    ATOMS: constexpr,
    CHANNELS: constexpr,
    TALL: constexpr,
    WIDE: constexpr,
    TAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> tensor:
    """Return the tile ``(D̄ᵀ signal)[row, atom]``, for filters of ``TALL`` by ``WIDE`` taps."""
    TAPS: constexpr = CHANNELS * TALL * WIDE
    area = height * width
    y, x = (row % area // width)[:, None], (row % width)[:, None]
    samples = signal + ((row // area).to(tl.int64) * CHANNELS * area)[:, None]
    total = tl.zeros((row.shape[0], atom.shape[0]), tl.float32)
    for first in range(0, TAPS, TAP_BLOCK):
        tap = first + tl.arange(0, TAP_BLOCK)
        down, across = y + (tap // WIDE % TALL)[None, :], x + (tap % WIDE)[None, :]
        down = tl.where(down < height, down, down - height)
        across = tl.where(across < width, across, across - width)
        offsets = (tap // (TALL * WIDE) * area)[None, :] + down * width + across
        patches = tl.load(samples + offsets, (row < rows)[:, None] & (tap < TAPS)[None, :], 0.0)
        weights = tl.trans(load_tile(filters, atom, tap, ATOMS, TAPS))
        total = add_product(total, patches, weights, PRECISION)
    return total


@triton.jit
def store_patches(
    patches: tensor,
    code: tensor,
    filters: tensor,
    row: tensor,
    atom: tensor,
    ATOMS: constexpr,
    TAPS: constexpr,
    TAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Store ``code @ filters`` in ``patches``, which is (taps, rows in whole blocks)."""
    stride = tl.num_programs(0).to(tl.int64) * row.shape[0]
    for first in range(0, TAPS, TAP_BLOCK):
        tap = first + tl.arange(0, TAP_BLOCK)
        total = tl.zeros((row.shape[0], TAP_BLOCK), tl.float32)
        total = add_product(total, code, load_tile(filters, atom, tap, ATOMS, TAPS), PRECISION)
        entries = patches + tap[None, :] * stride + row[:, None]
        tl.store(entries, total.to(patches.dtype.element_ty), (tap < TAPS)[None, :])


@triton.jit(do_not_specialize=["stride", "rows", "height", "width"])
def overlap_add(
    result: tensor,
    signal: tensor,
    patches: tensor,
    stride: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    CHANNELS: constexpr,
    TALL: constexpr,
    WIDE: constexpr,
    ROW_BLOCK: constexpr,
) -> None:
    """Store the sum of the patches, or ``signal`` minus that sum if a signal is given."""
    row, channel = tl.program_id(0) * ROW_BLOCK + tl.arange(0, ROW_BLOCK), tl.program_id(1)
    area = height * width
    position = row % area
    y, x = position // width, position % width
    total = tl.zeros((ROW_BLOCK,), tl.float32)
    for down in range(TALL):
        line = row - position + tl.where(y < down, y - down + height, y - down) * width
        for across in tl.static_range(WIDE):
            plane = patches + ((channel * TALL + down) * WIDE + across) * stride.to(tl.int64)
            source = line + tl.where(x < across, x - across + width, x - across)
            total += tl.load(plane + source, row < rows, 0.0).to(tl.float32)
    entry = ((row // area).to(tl.int64) * CHANNELS + channel) * area + position
    if signal is not None:
        total = tl.load(signal + entry, row < rows) - total
    tl.store(result + entry, total, row < rows)
