"""Tracing a model, and writing it as an ONNX model or a ``torch.export`` program."""

import io
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from deepadmm.io.atomic import check_output, write_atomically
from deepadmm.jobs.export.folding import fold_constants
from deepadmm.jobs.export.pairs import as_real
from deepadmm.jobs.export.problem import prepare
from deepadmm.jobs.measurement_files import MeasurementFiles

# An archive is a zip file, and .pt and .pth are PyTorch's general suffixes.
_ARCHIVE_SUFFIXES = "pt2", "pt", "pth", "zip"
# An archive under one of these suffixes would be mistaken for something else.
_OTHER_FORMATS = (
    "ort tflite pb h5 hdf5 keras engine plan trt mlmodel mlpackage xml gguf pte ptl ts jit "
    "torchscript safetensors ckpt pkl pickle npy npz mat json yaml yml txt csv py png jpg jpeg tif "
    "tiff pdf tar gz tgz bz2 xz"
)
# This relative error allows for a value that rounding moves across a step, as in TopK.
_TOLERANCE = 1e-3


class Exported(NamedTuple):
    """Examples of a written file's inputs and output, by name, as the model has them."""

    inputs: dict[str, Tensor]
    outputs: dict[str, Tensor]
    is_onnx: bool


@torch.no_grad()
def export(
    name: str,
    path: Path,
    shape: Sequence[int] | None,
    *,
    force: bool,
    measured: MeasurementFiles,
    weights: Sequence[Path | None],
) -> Exported:
    """Write the model for any batch of samples of ``shape``, in the format of the path's suffix.

    A given measurement and weights are built into the file, which then takes measured data.
    """
    is_onnx = _names_onnx(path)
    check_output(path, inputs=[name, *measured.paths, *filter(None, weights)], force=force)
    # onnxruntime has no convolutions in float64.
    model, inputs, output = prepare(name, shape, measured, weights, float32=is_onnx)
    # The model explains a wrong shape better than the tracer does.
    example = model(*(each[:1] for each in inputs.values()))
    module = fold_constants(_trace(model, inputs), inputs)
    if is_onnx:
        from deepadmm.jobs.export.onnx_file import load_onnx, to_onnx

        content = to_onnx(module, inputs, output)
        _check(load_onnx(content), model, inputs)
    else:
        program = _trace(module, inputs)
        _check(program.module(), model, inputs)
        content = _archive(program)
    write_atomically(path, content)
    return Exported(inputs, {output: example}, is_onnx)


def _names_onnx(path: Path) -> bool:
    """Return True for an ONNX model, and False for an archive. Raise if neither can be written."""
    _, dot, suffix = path.name.lower().rpartition(".")
    if not dot or suffix in _ARCHIVE_SUFFIXES or suffix.isdigit():  # as in model-v1.2
        return False
    if suffix == "onnx":
        if missing := [each for each in ("onnx", "onnxruntime") if find_spec(each) is None]:
            raise ValueError(
                f"writing ONNX needs {' and '.join(missing)}, from the extra onnx: "
                'run pip install ".[onnx]" in a clone'
            )
        return True
    advice = "Use .onnx for an ONNX model, or .pt2 for a torch.export program"
    if suffix in _OTHER_FORMATS.split():
        raise ValueError(
            f"{path}: the suffix .{suffix} names a format which export cannot write. {advice}"
        )
    # Scripts for version 0.1 may give an archive any name.
    message = f"{path}: the suffix is unknown, so the file is a torch.export program. {advice}."
    warnings.warn(message, stacklevel=1)
    return False


def _trace(model: nn.Module, inputs: dict[str, Tensor]) -> ExportedProgram:
    shapes = [{0: torch.export.Dim.DYNAMIC} for _ in inputs]
    try:
        with _quietly():
            return torch.export.export(
                model, (*inputs.values(),), dynamic_shapes=shapes, strict=False
            )
    except RuntimeError as error:
        if torch.__version__ < "2.7" and "fft" in str(error):
            raise ValueError(
                "PyTorch 2.6 cannot export the FFTs that this model needs: upgrade PyTorch"
            ) from error
        reason = " ".join(str(error).strip().splitlines()[:2])
        raise ValueError(
            "torch.export cannot trace the model for any batch size. Its code must not branch on "
            f"a tensor's values, or call len() on a batch. PyTorch says: {reason}"
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide the log and the partial graph that PyTorch prints when a trace fails."""
    logging.disable(logging.WARNING)
    try:
        with redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _archive(program: ExportedProgram) -> bytes:
    with suppress(ValueError):  # PyTorch 2.6 insists on storing them
        program.example_inputs = None
    for node in program.graph.nodes:  # keep this computer's source paths out of the file
        node.meta.pop("stack_trace", None)
    archive = io.BytesIO()
    torch.export.save(program, archive)
    return archive.getvalue()


def _check(run: Callable[..., Tensor], model: nn.Module, inputs: dict[str, Tensor]) -> None:
    """Raise unless ``run`` gives the model's output, for three samples and for one."""
    for count in 3, 1:
        batch = [each[:count] for each in inputs.values()]
        error = _relative_error(as_real(run(*batch)), as_real(model(*batch)))
        if not error <= _TOLERANCE:
            raise ValueError(
                f"the exported model has a relative error of {error:.2g} for a batch of {count}, "
                "so nothing was written. The model may be random, amplify rounding errors, or "
                "give values that are not finite"
            )


def _relative_error(found: Tensor, wanted: Tensor) -> float:
    """Return the error of the worst sample. One that is nearly zero is judged by the others."""
    if found.shape != wanted.shape:
        return math.inf
    gaps, sizes = (x.double().reshape(len(x), -1).norm(dim=1) for x in (found - wanted, wanted))
    least = _TOLERANCE * sizes.max() + torch.finfo(sizes.dtype).tiny
    return float((gaps / sizes.maximum(least)).max())
