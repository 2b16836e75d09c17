"""The ``encode`` command: read a file of signals, and write their sparse codes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.imaging import ImageModel
from deepadmm.io.arrays import check_array_output, read_array, write_arrays
from deepadmm.io.atomic import check_output
from deepadmm.io.images import READ_SUFFIXES, read_image
from deepadmm.io.models.saved import load
from deepadmm.io.penalties import read_shrinkage
from deepadmm.io.sparse import SparseArray, write_sparse_arrays
from deepadmm.jobs.measurement_files import MeasurementFiles, NetworkInputs, read_weights
from deepadmm.layers.z_update import penalty_of
from deepadmm.measurements import Fourier, Mask, Matrix, Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.classifier import Classifier
from deepadmm.network.exact.problem import warn_if_problem_differs
from deepadmm.network.exact.solving import Options, solve
from deepadmm.network.start import observe
from deepadmm.penalties import Context
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import usable_device

_ENTRIES_PER_BATCH = 2**17


class DictionaryFile(NamedTuple):
    """An array file, (signal_size, atoms) or (filters, channels, *kernel), and its settings."""

    path: Path
    key: str | None
    threshold: float
    stride: int
    shrinkage: str
    smooth: float | None = None

    def network(self, dtype: torch.dtype) -> ADMMNet:
        """Build a classical ADMM network, in the promoted dtype of the array and ``dtype``."""
        values = torch.from_numpy(read_array(self.path, key=self.key))
        values = values.to(torch.promote_types(values.dtype, dtype))
        if values.ndim <= 2 and self.stride != 1:
            raise ValueError(
                "a stride needs (filters, channels, *kernel), but the dictionary is a matrix"
            )
        dictionary = (
            DenseDictionary.from_tensor(values)
            if values.ndim <= 2
            else ConvDictionary.from_tensor(values, stride=self.stride)
        )
        shrinkage = read_shrinkage(self.shrinkage)
        if isinstance(shrinkage, Context):
            raise ValueError("a Context must be trained first: pass the trained model with --model")
        return ADMMNet(
            [dictionary],
            threshold=self.threshold,
            shrinkage=shrinkage,
            smooth=self.smooth,
            learn=[],
        )


class ArraySummary(NamedTuple):
    """Describes an array that was written. ``nonzeros`` is None unless the array is a code."""

    shape: tuple[int, ...]
    nonzeros: int | None


@dataclass
class BatchEncoder:
    """Encodes in batches. It solves to ``tol`` if given, and otherwise runs the iterations."""

    model: ADMMNet | ImageModel
    tol: float | None
    max_iterations: int
    sigma: float | None
    sparse: bool
    _unconverged: int = 0

    @property
    def network(self) -> ADMMNet:
        return self.model.network if isinstance(self.model, ImageModel) else self.model

    def names(self, measured: bool) -> tuple[list[str], list[str]]:
        """Return the names of the codes, and the names of the dense arrays that follow them."""
        layers = len(self.network.dictionaries)
        codes = [f"codes_{n + 1}" for n in range(layers)] if layers > 1 else ["codes"]
        is_smooth = self.model is self.network and self.network.last_stage.smooth is not None
        return codes, ["smooth"] * is_smooth + ["signal"] * measured

    @torch.no_grad()
    def arrays(self, inputs: NetworkInputs) -> list[Tensor]:
        """Return the outputs for all samples, on the CPU and in the order of ``names``."""
        count, size = len(inputs.data), self._batch_size(inputs)
        if self.tol is not None:
            warn_if_problem_differs(self.network.stages, self.network.untied)
        self._unconverged, starts = 0, range(0, count, size)
        parts = []
        for at in tqdm(starts, unit="batch", leave=False, disable=None if starts[1:] else True):
            batch = inputs.select(slice(at, at + size), self.network)
            parts.append([each.cpu() for each in self._encode_batch(batch)])
        if self._unconverged:
            warnings.warn(
                f"{self._unconverged} of {count} signals did not converge in "
                f"{self.max_iterations} iterations. Raise --max-iterations or --tol.",
                ConvergenceWarning,
                stacklevel=1,
            )
        joined = [torch.cat(each) if each[1:] else each[0] for each in zip(*parts, strict=True)]
        return [each.coalesce() if each.is_sparse else each for each in joined]

    def _batch_size(self, inputs: NetworkInputs) -> int:
        """Return the samples per batch. A joint penalty couples them all, so it gets one batch."""
        if any(penalty_of(update).couples_samples for update in self.network.last_stage.z_updates):
            return len(inputs.data)
        data, measurement, _ = inputs.select(slice(1), self.network)
        size = data.numel()
        if measurement is not None:  # the size of the codes follows z₀, not the data
            seen = observe(data, measurement, self.network.dictionaries[0].atoms())
            size = max(size, measurement.adjoint(seen.data).numel())
        return max(_ENTRIES_PER_BATCH // size, 1)

    def _encode_batch(self, inputs: NetworkInputs) -> list[Tensor]:
        (data, measurement, weights), network = inputs, self.network
        if isinstance(self.model, ImageModel):
            codes, others = cast(Any, self.model).encode(data, sigma=self.sigma), {}
        elif self.tol is None:
            state, gamma = network.unrolled_state(*inputs), network.last_stage.gamma()
            codes, others = state.codes, {"signal": state.signal}
            if gamma is not None:
                residual = state.signal - network.decode(codes).reshape(state.signal.shape)
                others["smooth"] = residual - high_pass(residual, gamma)
        else:
            sparse = self.sparse and measurement is None  # a sparse solve does not return z₀
            options = Options(self.tol, self.max_iterations, True, network.chooses_rho, sparse)
            found = solve(network.last_stage, data, measurement, options, weights=weights)
            self._unconverged += int((~found.converged).sum())
            codes, others = found.codes, {"signal": found.signal, "smooth": found.smooth}
        dense = [others[name] for name in self.names(measurement is not None)[1]]
        return [*(code.to_sparse() if self.sparse else code for code in codes), *dense]


def encode(
    source: Path,
    output: Path,
    model_source: str | DictionaryFile,
    *,
    key: str | None,
    iterations: int | None,
    tol: float | None,
    max_iterations: int,
    sigma: float | None,
    device: str,
    force: bool,
    sparse: bool,
    measured: MeasurementFiles,
    shape: Sequence[int] | None,
    weights: Sequence[Path | None],
) -> dict[str, ArraySummary]:
    """Write each layer's codes, any smooth part and, with a measurement, the restored signal."""
    model_file = model_source if isinstance(model_source, str) else model_source.path
    input_files = [source, model_file, *measured.paths, *filter(None, weights)]
    check_output(output, inputs=input_files, force=force)
    measurement = measured.read(shape)
    signals = _read_signals(source, key, measurement)
    if isinstance(model_source, str):
        model = load(model_source)
    else:
        model = model_source.network(_signal_dtype(signals, measurement))
    model = _check_model(model, tol, sigma, [*measured.flags, *["weights"] * bool(weights)])
    model.to(usable_device("--device", device))
    encoder = BatchEncoder(model, tol, max_iterations, sigma, sparse)
    if (
        measured.matrix
        and not shape
        and isinstance(encoder.network.dictionaries[0], ConvDictionary)
    ):
        raise ValueError("--matrix with filters needs --shape: one signal's channels and size")
    codes, others = encoder.names(measurement is not None)
    if others and output.suffix.lower() in (".npy", ".csv"):
        raise ValueError(
            f"{output} holds one array, and the codes come with {' and '.join(others)}: "
            "use .npz or .mat"
        )
    check_array_output(output, len(codes), sparse=sparse)
    if iterations is not None:
        encoder.network.iterations = iterations
    inputs = NetworkInputs(signals, measurement, read_weights(weights, encoder.network))
    arrays = dict(zip(codes + others, encoder.arrays(inputs), strict=True))
    _write(output, arrays)
    return {
        name: ArraySummary(tuple(values.shape), _nonzeros(values) if name in codes else None)
        for name, values in arrays.items()
    }


def _read_signals(source: Path, key: str | None, measurement: Measurement | None) -> Tensor:
    if source.suffix.lower() in READ_SUFFIXES:
        image = read_image(source, allow_nan=isinstance(measurement, Mask))
        return torch.from_numpy(image.pixels[None])
    signals = torch.from_numpy(read_array(source, key=key))
    if signals.ndim < 2:
        raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
    return signals


def _signal_dtype(data: Tensor, measurement: Measurement | None) -> torch.dtype:
    """Return the signal's dtype. It is real if only the measurement makes the data complex."""
    is_complex_matrix = isinstance(measurement, Matrix) and measurement.matrix.is_complex()
    return data.real.dtype if is_complex_matrix or isinstance(measurement, Fourier) else data.dtype


def _check_model(
    model: nn.Module, tol: float | None, sigma: float | None, flags: Sequence[str]
) -> ADMMNet | ImageModel:
    """Return the part of ``model`` that encodes. Only a network accepts the given ``flags``."""
    model = model.network if isinstance(model, Classifier) else model
    if not (isinstance(model, ADMMNet) or (isinstance(model, ImageModel) and model.encodes_images)):
        raise ValueError(f"encode takes a network or a denoiser, not a {type(model).__name__}")
    if isinstance(model, ADMMNet) and sigma is not None:
        raise ValueError("--sigma applies only to a denoiser")
    if isinstance(model, ImageModel) and tol is not None:
        raise ValueError("--tol does not apply to a denoiser, which runs its own iterations")
    if isinstance(model, ImageModel) and flags:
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
