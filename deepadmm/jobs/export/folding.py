"""Constant folding: what does not depend on the inputs' values is computed once, at export.

The graph is run on one sample and on two. A value that depends on the inputs only through their
shapes, such as a mask expanded to the batch, is stored for one sample and repeated at each call.
"""

import operator
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram

aten = torch.ops.aten
# These read only the shape and the type of the argument at this position.
_SHAPE_ARGUMENT = {
    **dict.fromkeys([aten.sym_size, aten.sym_numel, aten.new_zeros, aten.new_ones], 0),
    **dict.fromkeys([aten.new_full, aten.zeros_like, aten.ones_like, aten.full_like], 0),
    **dict.fromkeys([aten.expand_as, aten.type_as], 1),
}
_VIEWS = aten.view.default, aten._unsafe_view.default
_ASSERTIONS = {aten._assert_tensor_metadata, aten._assert_scalar}


def fold_constants(program: ExportedProgram, inputs: dict[str, Tensor]) -> fx.GraphModule:
    """Return the part of ``program`` that depends on ``inputs``, which hold two samples or more."""
    if any(mutates(node.target) for node in program.graph.nodes):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # PyTorch's own
            program = program.run_decompositions({})  # this replaces writes in place by copies
    folder = _Folder(program, inputs)
    nodes = [node for node in program.graph.nodes if family(node.target) not in _ASSERTIONS]
    last_user = {source: node for node in nodes for source in node.all_input_nodes}
    for node in nodes:
        folder.visit(node)
        for source in node.all_input_nodes:
            if last_user[source] is node:
                del folder.values[source]
    module = fx.GraphModule(folder.root, folder.graph)
    module.graph.eliminate_dead_code()
    return fx.GraphModule(module, module.graph)  # this drops the constants that are now unused


def family(target: Any) -> Any:
    """Return an operator without its overload, such as ``aten.add`` for ``aten.add.Tensor``."""
    return getattr(target, "overloadpacket", target)


def mutates(target: Any) -> bool:
    """Return True for an operator that writes in place, such as ``aten.add_.Tensor``."""
    name = family(target).__name__ if hasattr(target, "overloadpacket") else ""
    return name.endswith("_") and not name.endswith("__")


class _Folder:
    """Copies a graph node by node, and puts constants in place of the nodes that it can fold."""

    def __init__(self, program: ExportedProgram, inputs: dict[str, Tensor]) -> None:
        self.program, self.root, self.graph = program, nn.Module(), fx.Graph()
        self.values: dict[fx.Node, Sequence[Any]] = {}  # for one sample, and for two
        self.copies: dict[fx.Node, fx.Node] = {}
        self.variable: set[fx.Node] = set()
        self.stored: dict[tuple[Any, ...], list[tuple[Tensor, fx.Node]]] = {}
        self.inputs = iter([(self.graph.placeholder(name), x) for name, x in inputs.items()])
        self.batch = self.graph.call_function(aten.sym_size.int, (next(iter(self.graph.nodes)), 0))
        self.targets = {spec.arg.name: spec.target for spec in program.graph_signature.input_specs}
        self.tensors = {**program.state_dict, **program.constants}

    def visit(self, node: fx.Node) -> None:
        if node.op == "placeholder" and (target := self.targets[node.name]) is not None:
            self.values[node] = [self.tensors[target].detach()] * 2
        elif node.op == "placeholder":
            self.copies[node], given = next(self.inputs)
            self.values[node] = given[:1], given[:2]
            self.variable.add(node)
        elif node.op == "output":
            self.graph.output(self._copy_of(node.args[0][-1]))  # type: ignore[index, arg-type]
        elif node.op == "get_attr":  # the body of a block such as torch.cond
            body = operator.attrgetter(str(node.target))(self.program.graph_module)
            self.root.add_module(node.name, body)
            self.values[node], self.copies[node] = [body] * 2, self.graph.get_attr(node.name)
            self.variable.add(node)
        else:
            self._visit_call(node)

    def _visit_call(self, node: fx.Node) -> None:
        one = self._run(node, 0)
        is_shared = all(operator.is_(*self.values[source]) for source in node.all_input_nodes)
        two = one if is_shared else self._run(node, 1)
        is_constant = not self._reads_values(node)
        if is_constant and _repeats(one, two):
            self.values[node] = one, (one if _has_same_shape(one, two) else two)
            return
        self.values[node] = one, two
        if not (is_constant and isinstance(one, int)):  # a size may vary, and is still no value
            self.variable.add(node)
        # A constant need not have the strides that a view relied on.
        target: Any = aten.reshape.default if node.target in _VIEWS else node.target
        args, kwargs = fx.map_arg((node.args, node.kwargs), self._copy_of)
        self.copies[node] = self.graph.call_function(target, args, kwargs)

    def _run(self, node: fx.Node, index: int) -> Any:
        args, kwargs = fx.map_arg((node.args, node.kwargs), lambda each: self.values[each][index])
        return node.target(*args, **kwargs)  # type: ignore[operator]

    def _reads_values(self, node: fx.Node) -> bool:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()):
            return True
        unread = _SHAPE_ARGUMENT.get(family(node.target))
        read: list[fx.Node] = []
        fx.map_arg(([x for i, x in enumerate(node.args) if i != unread], node.kwargs), read.append)
        return not self.variable.isdisjoint(read)

    def _copy_of(self, node: fx.Node) -> Any:
        if node not in self.copies:
            one, two = self.values[node]
            if not isinstance(one, Tensor):
                return one
            self.copies[node] = self._constant(one, two)
        return self.copies[node]

    def _constant(self, one: Tensor, two: Tensor) -> fx.Node:
        """Return a node for a constant, in the layout of ``two``. Files hold contiguous tensors."""
        order = list(range(two.ndim))
        if not two.is_contiguous():
            order.sort(key=lambda axis: -(two.stride()[axis] or two.numel()))
        part, whole = one.permute(order), two.permute(order)
        node = self._stored(part) if one is two else self._repeated(part, whole.shape)
        if order == sorted(order):
            return node
        inverse = [order.index(axis) for axis in range(two.ndim)]
        return self.graph.call_function(aten.permute.default, (node, inverse))

    def _stored(self, value: Tensor) -> fx.Node:
        """Return a node that reads a buffer. Tied iterations compute equal ones, and share it."""
        value = value.resolve_conj().resolve_neg().clone(memory_format=torch.contiguous_format)
        similar = self.stored.setdefault((value.dtype, value.shape), [])
        for other, node in similar:
            if other.equal(value):
                return node
        name = f"constant_{sum(map(len, self.stored.values()))}"
        self.root.register_buffer(name, value)
        similar.append((value, self.graph.get_attr(name)))
        return similar[-1][1]

    def _repeated(self, part: Tensor, shape_for_two: Sequence[int]) -> fx.Node:
        """Return a node that repeats one sample's constant for the whole batch."""
        counts = []
        for axis, whole in enumerate(shape_for_two):
            size, count = part.shape[axis], 1
            if size and (part == part.narrow(axis, 0, 1)).all():  # so zero codes take no space
                part, count = part.narrow(axis, 0, 1), size
            per_batch = operator.mul, (self.batch, count)
            counts.append(count if whole == size else self.graph.call_function(*per_batch))
        return self.graph.call_function(aten.repeat.default, (self._stored(part), counts))


def _has_same_shape(one: Any, two: Any) -> bool:
    if isinstance(one, (list, tuple)):
        return all(map(_has_same_shape, one, two))
    return not isinstance(one, Tensor) or one.shape == two.shape


def _repeats(one: Any, two: Any) -> bool:
    """Return True if the value for two samples is that for one, or that twice along one axis."""
    if one is two:
        return True
    if isinstance(one, (list, tuple)):
        return len(one) == len(two) and all(map(_repeats, one, two))
    if not isinstance(one, Tensor):
        return bool(one == two)
    if one.ndim != two.ndim:
        return False
    for axis in [axis for axis in range(one.ndim) if one.shape[axis] != two.shape[axis]][:1]:
        one = torch.cat([one, one], axis)
    if one.shape != two.shape:
        return False
    if not (one.is_floating_point() or one.is_complex()) or not one.numel():
        return one.equal(two)
    # A batched routine may round each sample differently.
    rounding = 100 * torch.finfo(one.dtype).eps * float(one.abs().nan_to_num(0, 0).max())
    return torch.allclose(one, two, rtol=0, atol=rounding)
