"""Loading, storing and multiplying tiles of row-major matrices."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def load_tile(
    matrix: tensor, row: tensor, column: tensor, rows: tensor, COLUMNS: constexpr
) -> tensor:
    """Return ``matrix[row, column]``, with zeros outside the matrix."""
    inside = (row < rows)[:, None] & (column < COLUMNS)[None, :]
    return tl.load(matrix + row.to(tl.int64)[:, None] * COLUMNS + column[None, :], inside, 0.0)


@triton.jit
def store_tile(
    matrix: tensor, row: tensor, column: tensor, rows: tensor, COLUMNS: constexpr, values: tensor
) -> None:
    inside = (row < rows)[:, None] & (column < COLUMNS)[None, :]
    entries = matrix + row.to(tl.int64)[:, None] * COLUMNS + column[None, :]
    tl.store(entries, values.to(matrix.dtype.element_ty), inside)


@triton.jit
def load_row(vector: tensor, column: tensor, COLUMNS: constexpr) -> tensor:
    """Return ``vector[column]`` as a float32 tile of one row."""
    return tl.load(vector + column, column < COLUMNS, 0.0).to(tl.float32)[None, :]


@triton.jit
def _masked(values: tensor, BITS: constexpr) -> tensor:
    return (values.to(tl.int32, bitcast=True) & BITS).to(tl.float32, bitcast=True)


@triton.jit
def add_product(total: tensor, values: tensor, weights: tensor, PRECISION: constexpr) -> tensor:
    """Return ``total + values @ weights``. The values are rounded to the weights' dtype."""
    if PRECISION == "tf32" and weights.dtype == tl.float32:
        # A tensor core would truncate, which is biased. So add half of TF32's last digit first.
        values += _masked(values, -(2**23)) * 2.0**-11
        values = _masked(values, -(2**13))
    return tl.dot(values.to(weights.dtype), weights, total, input_precision=PRECISION)


@triton.jit
def clip(values: tensor, bounds: tensor, ONE_SIDED: constexpr) -> tensor:
    """Return the part of ``values`` that shrinkage removes. NaN in a bound is passed on."""
    clipped = tl.minimum(values, bounds, tl.PropagateNan.ALL)
    if not ONE_SIDED:
        clipped = tl.maximum(clipped, -bounds, tl.PropagateNan.ALL)
    return clipped
