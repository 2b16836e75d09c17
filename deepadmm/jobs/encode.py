"""From a file of signals to a file of their codes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.imaging import Denoiser
from deepadmm.io.arrays import check_array_output, read_array, write_arrays
from deepadmm.io.atomic import check_output
from deepadmm.io.images import READ_SUFFIXES, read_image
from deepadmm.io.models.saved import load
from deepadmm.io.penalties import read_shrinkage
from deepadmm.io.sparse import SparseArray, write_sparse_arrays
from deepadmm.jobs.coding import Coder, Given
from deepadmm.jobs.measurement_files import MeasurementFiles, read_weights
from deepadmm.measurements import Fourier, Mask, Matrix, Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.penalties import Context
from deepadmm.utils.checks import usable_device

_ENTRIES_PER_BATCH = 2**17


class DictionaryFile(NamedTuple):
    """A (signal_size, atoms) or (filters, channels, *kernel) array, and how to code with it."""

    path: Path
    key: str | None
    threshold: float
    stride: int
    shrinkage: str
    smooth: float | None = None

    def network(self, dtype: torch.dtype) -> ADMMNet:
        """Classical ADMM, in a type that holds both the dictionary and ``dtype``."""
        values = torch.from_numpy(read_array(self.path, key=self.key))
        values = values.to(torch.promote_types(values.dtype, dtype))
        if values.ndim <= 2 and self.stride != 1:
            raise ValueError(
                "the dictionary is a matrix, and a stride needs (filters, channels, *kernel)"
            )
        dictionary = (
            DenseDictionary.from_tensor(values)
            if values.ndim <= 2
            else ConvDictionary.from_tensor(values, stride=self.stride)
        )
        shrinkage = read_shrinkage(self.shrinkage)
        if isinstance(shrinkage, Context):
            raise ValueError("a Context must be trained first: give encode the model of such a run")
        return ADMMNet(
            [dictionary],
            threshold=self.threshold,
            shrinkage=shrinkage,
            smooth=self.smooth,
            learn=[],
        )


class Written(NamedTuple):
    """``nonzeros`` is None for an array that is no code."""

    shape: tuple[int, ...]
    nonzeros: int | None


def encode(
    source: Path,
    output: Path,
    coder: str | DictionaryFile,
    *,
    key: str | None,
    iterations: int | None,
    tol: float | None,
    max_iterations: int,
    sigma: float | None,
    device: str,
    force: bool,
    sparse: bool = False,
    measured: MeasurementFiles | None = None,
    shape: Sequence[int] | None = None,
    weights: Sequence[Path | None] = (),
) -> dict[str, Written]:
    """Write each layer's codes, any smooth part, and under a measurement the restored signal."""
    measured = measured or MeasurementFiles()
    inputs = [source, coder if isinstance(coder, str) else coder.path, *measured.paths]
    check_output(output, inputs=[*inputs, *filter(None, weights)], force=force)
    measurement = measured.read(shape)
    signals = _signals(source, key, measurement)
    model = load(coder) if isinstance(coder, str) else coder.network(_type(signals, measurement))
    model = _checked(model, tol, sigma, [*measured.flags, *["weights"] * bool(weights)])
    job = Coder(model.to(usable_device("--device", device)), tol, max_iterations, sigma, sparse)
    if measured.matrix and not shape and isinstance(job.network.dictionaries[0], ConvDictionary):
        raise ValueError("--matrix with filters needs --shape: one signal's channels and size")
    codes, others = job.names(measurement is not None)
    if others and output.suffix.lower() in (".npy", ".csv"):
        raise ValueError(
            f"{output} holds one array, and the codes come with {' and '.join(others)}: "
            "use .npz or .mat"
        )
    check_array_output(output, len(codes), sparse=sparse)
    if iterations is not None:
        job.network.iterations = iterations
    given = Given(signals, measurement, read_weights(weights, job.network))
    arrays = dict(zip(codes + others, job.arrays(given, _ENTRIES_PER_BATCH), strict=True))
    _write(output, arrays)
    return {
        name: Written(tuple(values.shape), _nonzeros(values) if name in codes else None)
        for name, values in arrays.items()
    }


def _signals(source: Path, key: str | None, measurement: Measurement | None) -> Tensor:
    if source.suffix.lower() in READ_SUFFIXES:
        image = read_image(source, allow_nan=isinstance(measurement, Mask))
        return torch.from_numpy(image.pixels[None])
    signals = torch.from_numpy(read_array(source, key=key))
    if signals.ndim < 2:
        raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
    return signals


def _type(data: Tensor, measurement: Measurement | None) -> torch.dtype:
    """Where the measurement makes the data complex, a real dictionary asks for a real signal."""
    is_complex_matrix = isinstance(measurement, Matrix) and measurement.matrix.is_complex()
    return data.real.dtype if is_complex_matrix or isinstance(measurement, Fourier) else data.dtype


def _checked(
    model: nn.Module, tol: float | None, sigma: float | None, flags: Sequence[str]
) -> ADMMNet | Denoiser:
    """``flags`` are those given that only a network takes."""
    model = model.network if isinstance(model, Classifier) else model
    if not isinstance(model, (ADMMNet, Denoiser)):
        raise ValueError(f"encode takes a network or a denoiser, not a {type(model).__name__}")
    if isinstance(model, ADMMNet) and sigma is not None:
        raise ValueError("--sigma applies only to a denoiser")
    if isinstance(model, Denoiser) and tol is not None:
        raise ValueError("--tol does not apply to a denoiser, which runs its own iterations")
    if isinstance(model, Denoiser) and flags:
        raise ValueError(f"--{flags[0]} does not apply to a denoiser, which takes only --sigma")
    return model


def _write(output: Path, arrays: dict[str, Tensor]) -> None:
    dense = {name: x.contiguous().numpy() for name, x in arrays.items() if not x.is_sparse}
    sparse = {
        name: SparseArray(z.shape, z.indices().numpy(), z.values().numpy())
        for name, z in arrays.items()
        if z.is_sparse
    }
    if sparse:
        write_sparse_arrays(output, sparse, dense)
    else:
        write_arrays(output, dense)


def _nonzeros(code: Tensor) -> int:
    return int((code.values() if code.is_sparse else code).count_nonzero())
