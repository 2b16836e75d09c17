"""PyTorch operators that have no ONNX rule, in terms of simpler ones."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.jobs.export.folding import aten
from deepadmm.jobs.export.lowering import unsupported
from deepadmm.jobs.export.pairs import hypot
from deepadmm.utils.tensors import per_atom


def _roll(values: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Tensor:
    if not dims:
        return _roll(values.flatten(), shifts, [0]).reshape(values.shape)
    for shift, axis in zip(shifts, dims, strict=True):
        size = values.shape[axis]
        if moved := shift % size:
            values = torch.cat(values.split([size - moved, moved], axis)[::-1], axis)
    return values


def _pad(values: Tensor, widths: Any, mode: str = "constant", value: float | None = None) -> Tensor:
    if mode == "constant":
        return aten.constant_pad_nd(values, widths, value or 0)
    for count, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), start=1):
        size = values.shape[-count]
        index = torch.arange(-before, size + after)
        if mode == "reflect":
            index = size - 1 - (size - 1 - index.abs()).abs()
        index = index % size if mode == "circular" else index.clamp(0, size - 1)
        values = values.index_select(-count, index)
    return values


def _adaptive_mean(values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Pool each axis by a matrix. Window i covers ``[i, i + 1) · old/new``, rounded outwards."""
    for axis, new in enumerate(sizes, start=-len(sizes)):
        index, old = torch.arange(new), values.shape[axis]
        at = torch.arange(old)[:, None]
        windows = ((at + 1) * new > index * old) & (at * new < (index + 1) * old)
        means = (windows / windows.sum(0)).to(values.dtype)
        values = (values.transpose(axis, -1) @ means).transpose(axis, -1)
    return values


def _slice_scatter(
    base: Tensor, part: Tensor, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> Tensor:
    return _index_copy(base, dim, torch.arange(base.shape[dim])[start:end:step], part)


def _index_copy(base: Tensor, dim: int, index: Tensor, part: Tensor) -> Tensor:
    index = index.reshape(-1, *[1] * (base.ndim - 1 - dim % base.ndim))
    return base.scatter(dim, index.expand(part.shape), part)


def _vector_norm(
    values: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any
) -> Tensor:
    if order == torch.inf:
        return values.abs().amax(dim or [], keepdim)
    return (values.abs() ** order).sum(dim, keepdim) ** (1 / order)


def _softplus(values: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    """onnxruntime's own Softplus is not vectorised, and is slower than these five operators."""
    if beta != 1:
        return _softplus(beta * values, 1, threshold) / beta
    return values.maximum((1 + values.clamp_max(threshold).exp()).log())


def _gelu(values: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return values * (math.sqrt(8 / math.pi) * (values + 0.044715 * values**3)).sigmoid()
    return values * (1 + (values / math.sqrt(2)).erf()) / 2


def _batch_norm(
    values: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *options: Any
) -> Tensor:
    uses_batch, _, eps, _ = options
    if uses_batch:
        raise unsupported("batch normalisation without running statistics")
    gain = (1 if weight is None else weight) / (variance + eps).sqrt()
    offset = (0 if bias is None else bias) - gain * mean
    return values * per_atom(gain, values) + per_atom(offset, values)


def _variance(
    values: Tensor, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> Tensor:
    total = (values - values.mean(dim, keepdim=True)).square().sum(dim, keepdim)
    count = values.numel() // total.numel()
    return total / (count - int(1 if correction is None else correction))


def _linear(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return values @ weight.t() if bias is None else values @ weight.t() + bias


def _index(values: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    (axis, index), *others = ((i, each) for i, each in enumerate(indices) if each is not None)
    if others or index.dtype is torch.bool:
        raise unsupported("indexing by a mask or by several tensors")
    return values.index_select(axis, index.flatten()).unflatten(axis, index.shape)


def _cholesky(matrices: Tensor, *, upper: bool = False, **_: Any) -> tuple[Tensor, None]:
    """Eliminate one column at a time, which suits the small matrices of a refit."""
    rows, columns = torch.arange(matrices.shape[-1])[:, None], []
    for j in range(len(rows)):
        column = matrices[..., j : j + 1]
        columns.append(column * (rows >= j) / column[..., j : j + 1, :].sqrt())
        matrices = matrices - columns[-1] * columns[-1].mT
    factor = torch.cat(columns, -1)
    return factor.mT if upper else factor, None


def _cholesky_solve(values: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    """Substitute forward through L, and then backward through Lᵀ."""
    lower, size = factor.mT if upper else factor, factor.shape[-1]
    for triangle, order in (lower, range(size)), (lower.mT, range(size)[::-1]):
        solved = {}
        for j in order:
            column = triangle[..., j : j + 1]
            solved[j] = values[..., j : j + 1, :] / column[..., j : j + 1, :]
            values = values - column * solved[j]
        values = torch.cat([solved[j] for j in range(size)], -2)
    return values


# These operators have no decomposition in PyTorch, or one that is slow or writes in place.
REWRITES: dict[Any, Callable[..., Any]] = {
    aten.adaptive_avg_pool1d: _adaptive_mean,
    aten.adaptive_avg_pool2d: _adaptive_mean,
    aten.adaptive_avg_pool3d: _adaptive_mean,
    aten.addcmul: lambda base, x, y, value=1: base.add(x * y, alpha=value),
    aten.all: lambda values, *axes: ~(values == 0).any(*axes),
    aten.any: lambda values, *axes: (values != 0).float().amax(*axes) > 0,
    aten.batch_norm: _batch_norm,
    aten.cholesky_solve: _cholesky_solve,
    aten.copy: lambda like, values, *_: values.to(like.dtype).expand(like.shape),
    aten.embedding: lambda table, index, *_: _index(table, [index]),
    aten.expm1: lambda values: values.exp() - 1,
    aten.fill: lambda like, value: torch.zeros_like(like) + value,
    aten.gelu: _gelu,
    aten.hypot: hypot,
    aten.index: _index,
    aten.index_copy: _index_copy,
    aten.leaky_relu: lambda values, slope=0.01: torch.where(values > 0, values, slope * values),
    aten.lerp: lambda start, end, share: start + share * (end - start),
    aten.linalg_cholesky_ex: _cholesky,
    aten.linalg_vector_norm: _vector_norm,
    aten.linear: _linear,
    aten.log1p: lambda values: (1 + values).log(),
    aten.pad: _pad,
    aten.roll: _roll,
    aten.rsqrt: lambda values: values.sqrt().reciprocal(),
    aten.select_scatter: lambda base, part, dim, index: _slice_scatter(
        base, part.unsqueeze(dim), dim, index, index + 1 or None
    ),
    aten.sgn: torch.sign,
    aten.slice_scatter: _slice_scatter,
    aten.softplus: _softplus,
    aten.square: lambda values: values * values,
    aten.stack: lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    aten.var.correction: _variance,
}
