"""A model as a ``torch.export`` program, which runs without deepadmm."""

import io
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.imaging.models import network_of
from deepadmm.io.atomic import atomic_write, check_output
from deepadmm.io.models.saved import load
from deepadmm.network.classifier import Classifier

_DEFAULT_SIDE = 256


def export(
    name: str, path: Path, shape: Sequence[int] | None, *, force: bool = False
) -> dict[str, Tensor]:
    """Write the program for any batch of samples of ``shape``, and return its example inputs."""
    check_output(path, inputs=[name], force=force)
    model = load(name).requires_grad_(False)
    inputs = _example_inputs(model, shape)
    model(*inputs.values())  # a wrong shape gets its own message, before the tracer's
    has_filters = any(isinstance(each, ConvDictionary) for each in model.modules())
    if has_filters and torch.__version__ < "2.7":
        raise ValueError("PyTorch 2.6 cannot export the FFTs that filters need: upgrade PyTorch")
    batch = torch.export.Dim.DYNAMIC
    program = torch.export.export(
        model, tuple(inputs.values()), dynamic_shapes=[{0: batch} for _ in inputs], strict=False
    )
    program.example_inputs = None
    for node in program.graph.nodes:  # source paths of this computer have no place in the file
        node.meta.pop("stack_trace", None)
    archive = io.BytesIO()
    torch.export.save(program, archive)
    with atomic_write(path) as temporary:
        temporary.write_bytes(archive.getbuffer())
    return inputs


def _example_inputs(model: nn.Module, shape: Sequence[int] | None) -> dict[str, Tensor]:
    dictionary = network_of(model).dictionaries[0]
    atoms = dictionary.atoms()
    if shape is None and isinstance(model, Classifier):
        shape = model.signal_shape
    if shape is None and isinstance(dictionary, ConvDictionary):
        if len(dictionary.kernel_size) != 2:
            raise ValueError("give --shape: one sample's channels and size")
        shape = dictionary.channels, _DEFAULT_SIDE, _DEFAULT_SIDE
    shape = atoms.shape[1:] if shape is None else shape
    if min(shape) < 1:
        raise ValueError(f"--shape must hold positive sizes, got {list(shape)}")
    signal = atoms.new_zeros(2, *shape)  # the tracer would take a batch of 1 for a constant
    if isinstance(model, Denoiser):
        return {"images": signal, "sigma": atoms.new_ones(2)}
    if isinstance(model, JpegRestorer):
        return {"images": signal, "table": atoms.new_ones(2, shape[0], 8, 8)}
    if isinstance(model, Inpainter):
        return {"images": signal, "mask": torch.ones_like(signal, dtype=torch.bool)}
    return {"signal": signal}
