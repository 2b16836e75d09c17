"""Translation of a folded graph to ONNX, and running the result in onnxruntime."""

from collections.abc import Callable
from typing import Any

import onnx
import onnxruntime
import torch
from torch import Tensor, fx

from deepadmm.jobs.export.folding import family
from deepadmm.jobs.export.lowering import on_real_tensors, unsupported
from deepadmm.jobs.export.onnx_graph import Graph, Size, Value
from deepadmm.jobs.export.onnx_operators import RULES
from deepadmm.jobs.export.pairs import as_real
from deepadmm.jobs.export.recording import Result, Step, record

_FATAL_ONLY = 4  # its errors are also raised


def to_onnx(module: fx.GraphModule, inputs: dict[str, Tensor], output: str) -> bytes:
    """Return the file for a graph. The example ``inputs`` must hold three samples."""
    run = on_real_tensors(module, [x.is_complex() for x in inputs.values()])
    real = {name: as_real(x) for name, x in inputs.items()}
    two, three = (record(run, [x[:count] for x in real.values()], RULES) for count in (2, 3))
    if [step.operator for step in two] != [step.operator for step in three]:
        raise unsupported("other operations for other batch sizes")
    graph = Graph([Value(name, (Size(1, 0), *x.shape[1:]), x.dtype) for name, x in real.items()])
    translation = _Translation(graph)
    for steps in zip(two, three, strict=True):
        translation.add(*steps)
    model = graph.model(translation.values[-1], output)
    try:
        onnx.checker.check_model(model, full_check=True)
    except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
        raise unsupported(f"an operation in a form that ONNX rejects ({error})") from None
    return model.SerializeToString()


def load_onnx(content: bytes) -> Callable[..., Tensor]:
    """Return the function that onnxruntime computes for a file. Its output is always real."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = _FATAL_ONLY, torch.get_num_threads()
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    except Exception as error:  # its exceptions have no common base class
        raise unsupported(f"an operation that onnxruntime lacks ({error})") from None

    def run(*inputs: Tensor) -> Tensor:
        given = zip(session.get_inputs(), inputs, strict=True)
        arrays = {each.name: as_real(x).contiguous().numpy() for each, x in given}
        try:
            return torch.from_numpy(session.run(None, arrays)[0])
        except Exception as error:  # as when a size is not linear in the batch size
            what = f"an operation that fails for a batch of {len(inputs[0])} ({error})"
            raise unsupported(what) from None

    return run


class _Translation:
    """Adds each step to a graph, given the step for two samples and the same step for three."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.is_constant = graph, True
        self.values: list[Any] = list(graph.inputs)  # a Value or a constant for each Result

    def add(self, two: Step, three: Step) -> None:
        self.is_constant = True
        args = self._merged(two.args, three.args)
        kwargs = {name: self._merged(x, three.kwargs[name]) for name, x in two.kwargs.items()}
        if self.is_constant:
            output = two.operator(*args, **kwargs)
            self.values += [output] if isinstance(output, Tensor) else output
            return
        rule = RULES.get(two.operator) or RULES[family(two.operator)]
        is_single = isinstance(two.results, Result)
        results = [[step.results] if is_single else step.results for step in (two, three)]
        shapes = [
            (tuple(self._merged(a.shape, b.shape)), a.dtype) for a, b in zip(*results, strict=True)
        ]
        described = [Value("", *each) for each in shapes]
        try:
            names = rule(self.graph, described[0] if is_single else described, *args, **kwargs)
        except TypeError as error:  # a rule takes only the usual arguments
            raise unsupported(f"the operation {two.operator} with unusual arguments") from error
        named = zip([names] if is_single else names, shapes, strict=True)
        self.values += [Value(name, *each) for name, each in named]

    def _merged(self, two: Any, three: Any) -> Any:
        """Return an argument for any batch size, and note whether it is a constant."""
        if isinstance(two, (list, tuple)):
            return [self._merged(*each) for each in zip(two, three, strict=True)]
        if isinstance(two, Result):
            two = self.values[two.number]
        elif isinstance(two, int) and two != three:
            two = Size(three - two, 3 * two - 2 * three)
        self.is_constant = self.is_constant and not isinstance(two, (Value, Size))
        return two
