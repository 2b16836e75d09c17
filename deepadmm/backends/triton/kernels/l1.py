"""One iteration under the ℓ1 penalty, in one pass over the tensor w.

With ``c = clip(w)``, the code is ``z = w − c`` and the dual is ``u = −c``. Given the gain g on the
dual and the ridge solve's multiplier m, an iteration sets ``w ← z + (α − 1)·g·u + α·D̄ᵀm``.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from deepadmm.backends.triton.kernels.patches import analyse, store_patches
from deepadmm.backends.triton.kernels.tiles import clip, load_row, load_tile, store_tile

# Programs that run together take this many blocks of rows, so that they share the cached atoms.
_GROUP = tl.constexpr(8)


@triton.jit
def _update(
    change: tensor,
    codes: tensor,
    sums: tensor,
    bounds: tensor,
    scalars: tensor,
    row: tensor,
    atom: tensor,
    sample: tensor,
    rows: tensor,
    ATOMS: constexpr,
    ONE_SIDED: constexpr,
) -> tensor:
    """Update a tile of w, given ``change = D̄ᵀm``. Return the next prior, or with ``sums`` z.

    ``bounds`` is (2, atoms), and holds those of the last step and of this one. ``scalars`` is
    (batch, 4), and holds the last β, this step's β, g and α. A threshold is a bound divided by β.
    With no ``change``, w stays as it is, and the result is this step's prior ``z + g·u``.
    """
    own = scalars + 4 * sample[:, None]
    w = load_tile(codes, row, atom, rows, ATOMS)
    clipped = clip(w, load_row(bounds, atom, ATOMS) * (1 / tl.load(own)), ONE_SIDED)
    z, u = w - clipped, -tl.load(own + 2) * clipped
    if change is not None:
        change = tl.load(own + 3) * (change + u)
        w = z - u + change
        store_tile(codes, row, atom, rows, ATOMS, w)
        new_bounds = load_row(bounds + ATOMS, atom, ATOMS)
        clipped = clip(w, new_bounds * (1 / tl.load(own + 1)), ONE_SIDED)
        z, du, u = w - clipped, -clipped - u, -clipped
    if sums is None:
        z += u
    else:
        dz = change + du  # A difference of the two codes would lose digits.
        totals = sums + (tl.min(atom) // atom.shape[0] * 6).to(tl.int64) * rows + row
        terms = dz * dz, du * du, dz * du, z * z, u * u, new_bounds * tl.abs(z)
        for index in tl.static_range(6):
            tl.store(totals, tl.sum(terms[index], 1), row < rows)
            totals += rows
    return z


@triton.jit
def _halves(tile: tensor) -> tuple[tensor, tensor]:
    return tl.split(tl.permute(tl.reshape(tile, (tile.shape[0], 2, tile.shape[1] // 2)), (0, 2, 1)))


@triton.jit(do_not_specialize=["rows"])
def iterate_matrix(
    codes: tensor,
    prior: tensor,
    sums: tensor,
    multiplier: tensor,
    atoms: tensor,
    bounds: tensor,
    scalars: tensor,
    rows: tensor,
    ATOMS: constexpr,
    SIZE: constexpr,
    ONE_SIDED: constexpr,
    ROW_BLOCK: constexpr,
    ATOM_BLOCK: constexpr,
    SIZE_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Update w in ``codes``, for ``atoms`` of shape (atoms, size). Store ``_update``'s result.

    ``sums`` is (quarter blocks of atoms, 6, rows), or None. ``prior`` may be None too.
    """
    ATOM_BLOCKS: constexpr = (ATOMS + ATOM_BLOCK - 1) // ATOM_BLOCK
    first = tl.program_id(0) // (_GROUP * ATOM_BLOCKS) * _GROUP
    within = tl.program_id(0) % (_GROUP * ATOM_BLOCKS)
    group = tl.minimum(tl.cdiv(rows, ROW_BLOCK) - first, _GROUP)
    row = (first + within % group) * ROW_BLOCK + tl.arange(0, ROW_BLOCK)
    first_atom = within // group * ATOM_BLOCK

    if multiplier is not None:
        atom = first_atom + tl.arange(0, ATOM_BLOCK)
        change = tl.zeros((ROW_BLOCK, ATOM_BLOCK), tl.float32)
        for start in range(0, SIZE, SIZE_BLOCK):
            entry = start + tl.arange(0, SIZE_BLOCK)
            values = load_tile(multiplier, row, entry, rows, SIZE)
            weights = tl.trans(load_tile(atoms, atom, entry, ATOMS, SIZE))
            change = tl.dot(values, weights, change, input_precision=PRECISION)
        left, right = _halves(change)
        a, b = _halves(left)
        c, d = _halves(right)
        quarters = a, b, c, d
    # The update of a whole tile at once would not fit in the registers.
    for index in tl.static_range(4):
        part = first_atom + index * (ATOM_BLOCK // 4) + tl.arange(0, ATOM_BLOCK // 4)
        result = _update(
            None if multiplier is None else quarters[index], codes, sums, bounds, scalars,
            row, part, tl.minimum(row, rows - 1), rows, ATOMS, ONE_SIDED,
        )  # fmt: skip
        if prior is not None:
            store_tile(prior, row, part, rows, ATOMS, result)


@triton.jit(do_not_specialize=["rows", "height", "width"])
def iterate_filters(
    codes: tensor,
    patches: tensor,
    sums: tensor,
    multiplier: tensor,
    filters: tensor,
    bounds: tensor,
    scalars: tensor,
    rows: tensor,
    height: tensor,
    width: tensor,
    ATOMS: constexpr,
    CHANNELS: constexpr,
    TALL: constexpr,
    WIDE: constexpr,
    ONE_SIDED: constexpr,
    ROW_BLOCK: constexpr,
    ATOM_BLOCK: constexpr,
    TAP_BLOCK: constexpr,
    PRECISION: constexpr,
) -> None:
    """Update w in ``codes``, and store the patches of ``_update``'s result.

    ``sums`` is (1, 6, rows), or None. ``patches`` may be None too.
    """
    row, atom = tl.program_id(0) * ROW_BLOCK + tl.arange(0, ROW_BLOCK), tl.arange(0, ATOM_BLOCK)
    if multiplier is None:
        change: constexpr = None
    else:
        change = analyse(
            multiplier, filters, row, atom, rows, height, width,
            ATOMS, CHANNELS, TALL, WIDE, TAP_BLOCK, PRECISION,
        )  # fmt: skip
    sample = tl.minimum(row, rows - 1) // (height * width)
    code = _update(change, codes, sums, bounds, scalars, row, atom, sample, rows, ATOMS, ONE_SIDED)
    if patches is not None:
        TAPS: constexpr = CHANNELS * TALL * WIDE
        store_patches(patches, code, filters, row, atom, ATOMS, TAPS, TAP_BLOCK, PRECISION)
