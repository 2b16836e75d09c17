"""The ONNX nodes for each PyTorch operator.

A rule takes the graph, a description of the result, and the operator's arguments. It returns the
name of the result, or a list of names.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch

from deepadmm.jobs.export.folding import aten
from deepadmm.jobs.export.lowering import unsupported
from deepadmm.jobs.export.onnx_graph import Graph, Size, Value

_END = 2**63 - 1
_FOR_BOOLEANS = {"Add": "Or", "Mul": "And", "Max": "Or", "Min": "And"}


def _elementwise(kind: str, g: Graph, out: Value, *operands: Any) -> str:
    if out.dtype is torch.bool:
        kind = _FOR_BOOLEANS.get(kind, kind)
    return g.add(kind, *(g.name(each, out.dtype) for each in operands))


def _sum(kind: str, g: Graph, out: Value, first: Any, second: Any, alpha: Any = 1) -> str:
    if alpha != 1:
        second = Value(_elementwise("Mul", g, out, second, alpha), (), out.dtype)
    return _elementwise(kind, g, out, first, second)


def _remainder(g: Graph, out: Value, first: Any, second: Any) -> str:
    if not out.dtype.is_floating_point:
        return _elementwise("Mod", g, out, first, second)
    whole = g.add("Mul", _divide(g, out, first, second, "floor"), g.name(second, out.dtype))
    return g.add("Sub", g.name(first, out.dtype), whole)


def _divide(g: Graph, out: Value, first: Any, second: Any, rounding_mode: Any = None) -> str:
    if rounding_mode == "floor" and not out.dtype.is_floating_point:  # ONNX rounds towards zero
        whole = g.add("Sub", g.name(first, out.dtype), _remainder(g, out, first, second))
        return g.add("Div", whole, g.name(second, out.dtype))
    quotient = _elementwise("Div", g, out, first, second)
    if rounding_mode == "trunc":
        return g.cast(g.cast(quotient, torch.int64), out.dtype)
    return g.add("Floor", quotient) if rounding_mode else quotient


def _compare(kind: str, g: Graph, out: Value, *operands: Any) -> str:
    kinds = (
        getattr(each, "dtype", None) or torch.tensor(0 if isinstance(each, Size) else each).dtype
        for each in operands
    )
    dtype = reduce(torch.promote_types, kinds, torch.int32)
    return g.add(kind, *(g.name(each, dtype) for each in operands))


def _where(g: Graph, out: Value, condition: Any, *choices: Any) -> str:
    dtype = torch.uint8 if out.dtype is torch.bool else out.dtype  # onnxruntime selects no booleans
    chosen = g.add("Where", g.name(condition, torch.bool), *(g.name(x, dtype) for x in choices))
    return chosen if dtype is out.dtype else g.cast(chosen, out.dtype)


def _clamp(g: Graph, out: Value, values: Any, min: Any = None, max: Any = None) -> str:
    name = g.name(values, out.dtype)
    if not any(getattr(bound, "shape", ()) for bound in (min, max)):
        return g.add("Clip", name, *("" if x is None else g.name(x, out.dtype) for x in (min, max)))
    for kind, bound in ("Max", min), ("Min", max):
        name = name if bound is None else g.add(kind, name, g.name(bound, out.dtype))
    return name


def _reduce(
    kind: str, g: Graph, out: Value, values: Any, dim: Any = None, keepdim: bool = False, **_: Any
) -> str:
    axes = [g.integers([axis % values.ndim for axis in dim])] if dim else []
    return g.add(kind, g.name(values, out.dtype), *axes, keepdims=int(keepdim))


def _position(
    kind: str, g: Graph, out: Any, values: Any, dim: Any = None, keep: bool = False
) -> str:
    name = g.name(values) if dim is not None else g.add("Reshape", g.name(values), g.integers([-1]))
    return g.add(kind, name, axis=dim or 0, keepdims=int(keep))


def _extreme(kind: str, g: Graph, out: Any, values: Any, dim: int, keep: bool = False) -> list[str]:
    extreme = _reduce(f"Reduce{kind}", g, out[0], values, [dim], keep)
    return [extreme, _position(f"Arg{kind}", g, out[1], values, dim, keep)]


def _top(
    g: Graph,
    out: Any,
    values: Any,
    k: int,
    dim: int = -1,
    largest: bool = True,
    sorted: bool = True,
) -> list[str]:
    return g.add_several("TopK", 2, g.name(values), g.integers([k]), axis=dim, largest=int(largest))


def _same(g: Graph, out: Value, values: Any, *_: Any, **__: Any) -> str:
    return g.name(values, out.dtype)


def _reshape(g: Graph, out: Value, values: Any, *_: Any) -> str:
    if tuple(values.shape) == out.shape:
        return g.name(values)
    shape = list(out.shape)
    if sum(isinstance(size, Size) for size in shape) == 1 and 0 not in shape:
        shape = [-1 if isinstance(size, Size) else size for size in shape]
    return g.add("Reshape", g.name(values), g.integers(shape), allowzero=int(0 in shape))


def _permute(g: Graph, out: Value, values: Any, dims: Sequence[int]) -> str:
    order = [axis % out.ndim for axis in dims]
    moved = [axis for axis in order if values.shape[axis] != 1]
    if moved == sorted(moved):
        return _reshape(g, out, values)
    return g.add("Transpose", g.name(values), perm=order)


def _transpose(g: Graph, out: Value, values: Any, first: int = 0, second: int = -1) -> str:
    order = list(range(out.ndim))
    order[first], order[second] = order[second], order[first]
    return _permute(g, out, values, order)


def _expand(g: Graph, out: Value, values: Any, *_: Any, **__: Any) -> str:
    name = g.name(values, out.dtype)
    is_whole = getattr(values, "shape", None) == out.shape
    return name if is_whole else g.add("Expand", name, g.integers(out.shape))


def _range(g: Graph, out: Value, *limits: Any, **_: Any) -> str:
    start, end, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
    return _elementwise("Range", g, out, start, end, step)


def _repeat(g: Graph, out: Value, values: Any, counts: Sequence[int | Size]) -> str:
    shape = [1] * (out.ndim - values.ndim) + list(values.shape)
    if all(1 in each for each in zip(shape, counts, strict=True)):
        return _expand(g, out, values)
    return g.add("Tile", g.add("Reshape", g.name(values), g.integers(shape)), g.integers(counts))


def _slice(
    g: Graph,
    out: Value,
    values: Any,
    dim: int = 0,
    start: Any = None,
    end: Any = None,
    step: int = 1,
) -> str:
    if tuple(values.shape) == out.shape:
        return g.name(values)
    limits = start or 0, _END if end is None else end, dim, step
    return g.add("Slice", g.name(values), *(g.integers([each]) for each in limits))


def _flip(g: Graph, out: Value, values: Any, dims: Sequence[int]) -> str:
    back, end = g.integers([-1] * len(dims)), g.integers([-_END] * len(dims))
    return g.add("Slice", g.name(values), back, end, g.integers(dims), back)


def _split(g: Graph, out: Sequence[Value], values: Any, _: Any, dim: int = 0) -> list[str]:
    sizes = g.integers([part.shape[dim] for part in out])
    return g.add_several("Split", len(out), g.name(values), sizes, axis=dim)


def _select(g: Graph, out: Value, values: Any, dim: int, index: Any) -> str:
    return g.add("Gather", g.name(values), g.name(index, torch.int64), axis=dim)


def _concatenate(g: Graph, out: Value, parts: Sequence[Any], dim: int = 0) -> str:
    names = [g.name(part, out.dtype) for part in parts if 0 not in part.shape]
    return names[0] if len(names) == 1 else g.add("Concat", *names, axis=dim)


def _scatter(g: Graph, out: Value, base: Any, dim: int, index: Any, values: Any, **how: str) -> str:
    updates = _expand(g, Value("", tuple(index.shape), out.dtype), values)
    return g.add("ScatterElements", g.name(base), g.name(index), updates, axis=dim, **how)


def _pad(g: Graph, out: Value, values: Any, widths: Sequence[int], value: float = 0) -> str:
    widths = [*widths, *[0] * (2 * out.ndim - len(widths))]
    pads = g.integers([*widths[-2::-2], *widths[::-2]])
    return g.add("Pad", g.name(values), pads, g.name(value, out.dtype))


def _per_axis(sizes: Sequence[int], out: Value) -> list[int]:
    return list(sizes) * ((out.ndim - 2) // len(sizes))


def _convolution(g: Graph, out: Value, values: Any, weight: Any, bias: Any, *options: Any) -> str:
    stride, padding, dilation, transposed, extra, groups = options
    return g.add(
        "ConvTranspose" if transposed else "Conv",
        *(g.name(each) for each in (values, weight, bias) if each is not None),
        strides=_per_axis(stride, out),
        pads=2 * _per_axis(padding, out),
        dilations=_per_axis(dilation, out),
        group=groups,
        **({"output_padding": _per_axis(extra, out)} if transposed else {}),
    )


def _pool(kind: str, g: Graph, out: Value, values: Any, kernel: Any, *options: Any) -> str:
    is_max = kind == "MaxPool"
    defaults = ((), [0], [1], False) if is_max else ((), [0], False, True)
    rest: tuple[Any, ...] = (*options, *defaults[len(options) :])
    stride, padding, *own = rest
    if is_max:
        attributes = {"dilations": _per_axis(own[0], out), "ceil_mode": int(own[1])}
    else:
        attributes = {"ceil_mode": int(own[0]), "count_include_pad": int(own[1])}
    if own[2:]:
        raise unsupported("pooling with divisor_override")
    return g.add(
        kind,
        g.name(values),
        kernel_shape=_per_axis(kernel, out),
        strides=_per_axis(stride or kernel, out),
        pads=2 * _per_axis(padding, out),
        **attributes,
    )


def _resize(
    mode: str, g: Graph, out: Value, values: Any, _: Any, corners: Any = False, *__: Any
) -> str:
    grid = "asymmetric" if mode == "nearest" else "align_corners" if corners else "half_pixel"
    return g.add(
        "Resize",
        *(g.name(values), "", "", g.integers(out.shape)),
        mode=mode,
        coordinate_transformation_mode=grid,
        nearest_mode="floor",
    )


def _rules(names: str, rule: Callable[..., Any]) -> dict[Any, Callable[..., Any]]:
    return {getattr(aten, name): rule for name in names.split()}


def _kinds(rule: Callable[..., Any], **kinds: str) -> dict[Any, Callable[..., Any]]:
    return {getattr(aten, name): partial(rule, kind) for name, kind in kinds.items()}


_SAME_NAME = (
    "Abs Asinh Atan Ceil Cos Erf Exp Floor Log Mul Neg Pow Reciprocal Relu Round Sigmoid Sign Sin "
    "Sqrt Tanh"
)
RULES: dict[Any, Callable[..., Any]] = {
    **_kinds(_elementwise, **{kind.lower(): kind for kind in _SAME_NAME.split()}),
    **_kinds(
        _elementwise, maximum="Max", minimum="Min", matmul="MatMul", mm="MatMul", bmm="MatMul"
    ),
    **_kinds(_elementwise, logical_and="And", logical_or="Or", logical_not="Not"),
    **_kinds(_elementwise, bitwise_and="And", bitwise_or="Or", bitwise_not="Not"),
    **_kinds(_sum, add="Add", sub="Sub"),
    **_kinds(_compare, eq="Equal", lt="Less", le="LessOrEqual", gt="Greater", ge="GreaterOrEqual"),
    **_kinds(_reduce, sum="ReduceSum", mean="ReduceMean", amax="ReduceMax", amin="ReduceMin"),
    **_kinds(_position, argmax="ArgMax", argmin="ArgMin"),
    **_kinds(_pool, avg_pool1d="AveragePool", avg_pool2d="AveragePool", avg_pool3d="AveragePool"),
    **_kinds(_pool, max_pool1d="MaxPool", max_pool2d="MaxPool", max_pool3d="MaxPool"),
    **_kinds(_resize, upsample_nearest2d="nearest", upsample_bicubic2d="cubic"),
    **_rules(
        "upsample_linear1d upsample_bilinear2d upsample_trilinear3d", partial(_resize, "linear")
    ),
    **_rules("_to_copy alias clone contiguous detach detach_ lift_fresh to", _same),
    **_rules("_unsafe_view flatten reshape squeeze unflatten unsqueeze view", _reshape),
    **_rules("select index_select", _select),
    **_rules("split split_with_sizes", _split),
    **_rules("t transpose", _transpose),
    **_rules("new_ones ones ones_like", lambda g, out, *_, **__: _expand(g, out, 1)),
    **_rules("new_zeros zeros zeros_like", lambda g, out, *_, **__: _expand(g, out, 0)),
    **_rules("full full_like new_full", lambda g, out, *args, **_: _expand(g, out, args[-1])),
    aten.arange: _range,
    aten.cat: _concatenate,
    aten.clamp: _clamp,
    aten.clamp_max: lambda g, out, values, bound: _clamp(g, out, values, None, bound),
    aten.clamp_min: _clamp,
    aten.constant_pad_nd: _pad,
    aten.convolution: _convolution,
    aten.cumsum: lambda g, out, x, dim, **_: g.add("CumSum", g.name(x, out.dtype), g.name(dim)),
    aten.div: _divide,
    aten.expand: _expand,
    aten.flip: _flip,
    aten.floor_divide: partial(_divide, rounding_mode="floor"),
    aten.gather: lambda g, out, x, dim, at: g.add(
        "GatherElements", g.name(x), g.name(at), axis=dim
    ),
    aten.max.default: partial(_reduce, "ReduceMax"),
    aten.max.dim: partial(_extreme, "Max"),
    aten.min.default: partial(_reduce, "ReduceMin"),
    aten.min.dim: partial(_extreme, "Min"),
    aten.ne: lambda *args: args[0].add("Not", _compare("Equal", *args)),
    aten.permute: _permute,
    aten.remainder: _remainder,
    aten.repeat: _repeat,
    aten.rsub: lambda g, out, first, second, alpha=1: _sum("Sub", g, out, second, first, alpha),
    aten.scatter.src: _scatter,
    aten.scatter.value: _scatter,
    aten.scatter_add: partial(_scatter, reduction="add"),
    aten.slice: _slice,
    aten.softmax: lambda g, out, x, dim, *_: g.add("Softmax", g.name(x, out.dtype), axis=dim),
    aten.topk: _top,
    aten.where: _where,
}
