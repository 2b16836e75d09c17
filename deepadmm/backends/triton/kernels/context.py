"""One iteration under a ``Context``. ``penalties.context`` has its equations.

Each 3×3 convolution reads the results of neighbouring programs, so it needs a launch of its own.
``gather`` does everything before the first convolution, and ``shrink`` everything from the last.
The feature maps are (rows, maps), and a convolution's weights are (9, outputs, inputs).
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from deepadmm.backends.triton.kernels.patches import analyse, store_patches
from deepadmm.backends.triton.kernels.tiles import (
    add_product,
    clip,
    load_row,
    load_tile,
    store_tile,
)

_SIZES = ["rows", "height", "width"]


@triton.jit(do_not_specialize=[*_SIZES, "mix_stride"])
def gather(
    z: tensor,
    w: tensor,
    maps: tensor,
    old_maps: tensor,
    multiplier: tensor,
    filters: tensor,
    relaxation: tensor,
    of_z: tensor,
    of_w: tensor,
    mix_stride: tensor,
    weights: tensor,
    bias: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    ATOMS: constexpr,
    CHANNELS: constexpr,
    TALL: constexpr,
    WIDE: constexpr,
    MAPS: constexpr,
    ROW_BLOCK: constexpr,
    ATOM_BLOCK: constexpr,
    TAP_BLOCK: constexpr,
    MAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Set ``w ← of_z·z + of_w·w + α·D̄ᵀm`` and ``maps ← old_maps + A|w|``. None stands for zero."""
    row = tl.program_id(0) * ROW_BLOCK + tl.arange(0, ROW_BLOCK)
    atom, feature = tl.arange(0, ATOM_BLOCK), tl.arange(0, MAP_BLOCK)
    target = tl.load(relaxation) * analyse(
        multiplier, filters, row, atom, rows, height, width,
        ATOMS, CHANNELS, TALL, WIDE, TAP_BLOCK, PRECISION,
    )  # fmt: skip
    if of_z is not None:
        sample = (tl.minimum(row, rows - 1) // (height * width) * mix_stride)[:, None]
        target += tl.load(of_z + sample) * load_tile(z, row, atom, rows, ATOMS)
        target += tl.load(of_w + sample) * load_tile(w, row, atom, rows, ATOMS)
    store_tile(w, row, atom, rows, ATOMS, target)

    total = tl.zeros((ROW_BLOCK, MAP_BLOCK), tl.float32) + load_row(bias, feature, MAPS)
    if old_maps is not None:
        total += load_tile(old_maps, row, feature, rows, MAPS)
    matrix = tl.trans(load_tile(weights, feature, atom, MAPS, ATOMS))
    total = add_product(total, tl.abs(target), matrix, PRECISION)
    store_tile(maps, row, feature, rows, MAPS, total)


@triton.jit
def _relu(values: tensor) -> tensor:
    return tl.where(values < 0, tl.zeros_like(values), values)


@triton.jit
def _spread_tile(
    maps: tensor,
    old_maps: tensor,
    weights: tensor,
    bias: tensor,
    dilation: tensor,
    row: tensor,
    feature: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    MAPS: constexpr,
    PRECISION: constexpr,
) -> tensor:
    y, x = row // width % height, row % width
    total = load_row(bias, feature, MAPS) + load_tile(old_maps, row, feature, rows, MAPS)
    for tap in range(9):
        down, across = (tap // 3 - 1) * dilation, (tap % 3 - 1) * dilation
        inside = (y + down >= 0) & (y + down < height) & (x + across >= 0) & (x + across < width)
        source = tl.where(inside, row + down * width + across, rows)
        values = _relu(load_tile(old_maps, source, feature, rows, MAPS))
        matrix = tl.trans(load_tile(weights + tap * MAPS * MAPS, feature, feature, MAPS, MAPS))
        total = add_product(total, values, matrix, PRECISION)
    store_tile(maps, row, feature, rows, MAPS, total)
    return total


@triton.jit(do_not_specialize=[*_SIZES, "dilation"])
def spread(
    maps: tensor,
    old_maps: tensor,
    weights: tensor,
    bias: tensor,
    dilation: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    MAPS: constexpr,
    ROW_BLOCK: constexpr,
    MAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Set ``maps ← old_maps + C relu(old_maps)``, with zero padding."""
    row = tl.program_id(0) * ROW_BLOCK + tl.arange(0, ROW_BLOCK)
    feature = tl.arange(0, MAP_BLOCK)
    _spread_tile(
        maps, old_maps, weights, bias, dilation, row, feature, rows, height, width, MAPS, PRECISION
    )


@triton.jit(do_not_specialize=[*_SIZES, "dilation"])
def shrink(
    z: tensor,
    w: tensor,
    patches: tensor,
    maps: tensor,
    old_maps: tensor,
    last_weights: tensor,
    last_bias: tensor,
    dilation: tensor,
    weights: tensor,
    bias: tensor,
    slopes: tensor,
    usual: tensor,
    filters: tensor,
    gain: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    ATOMS: constexpr,
    TAPS: constexpr,
    MAPS: constexpr,
    ONE_SIDED: constexpr,
    ROW_BLOCK: constexpr,
    ATOM_BLOCK: constexpr,
    TAP_BLOCK: constexpr,
    MAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Run the last convolution, set ``z ← shrink(w)``, and store the patches of ``z + gain·u``."""
    row = tl.program_id(0) * ROW_BLOCK + tl.arange(0, ROW_BLOCK)
    atom, feature = tl.arange(0, ATOM_BLOCK), tl.arange(0, MAP_BLOCK)
    features = _spread_tile(
        maps, old_maps, last_weights, last_bias, dilation, row, feature, rows, height, width,
        MAPS, PRECISION,
    )  # fmt: skip
    target = load_tile(w, row, atom, rows, ATOMS).to(tl.float32)
    gate = load_row(bias, atom, ATOMS) + load_row(slopes, atom, ATOMS) * tl.abs(target)
    matrix = tl.trans(load_tile(weights, atom, feature, ATOMS, MAPS))
    gate = add_product(gate, _relu(features), matrix, PRECISION)
    softplus = _relu(gate) + tl.log(1 + tl.exp(-tl.abs(gate)))
    clipped = clip(target, softplus * load_row(usual, atom, ATOMS), ONE_SIDED)
    code = target - clipped
    store_tile(z, row, atom, rows, ATOMS, code)
    code -= tl.load(gain) * clipped
    store_patches(patches, code, filters, row, atom, ATOMS, TAPS, TAP_BLOCK, PRECISION)
