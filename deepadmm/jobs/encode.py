"""The ``encode`` command: read a file or a folder of signals, and write their sparse codes."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.data.stream import SignalFiles, shard_paths
from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.imaging import Denoiser
from deepadmm.io.array_writing import check_array_output, write_arrays, write_sparse_arrays
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.images import READ_SUFFIXES, read_image
from deepadmm.io.limits import MAX_ARRAY_BYTES
from deepadmm.io.penalties import read_shrinkage
from deepadmm.jobs.measurement_files import MeasurementFiles, NetworkInputs, read_weights
from deepadmm.layers.z_update import penalty_of
from deepadmm.measurements import Fourier, Mask, Matrix, Measurement
from deepadmm.network import ADMMNet, TopKNet, UnrolledNetwork
from deepadmm.network.classifier import Classifier
from deepadmm.network.exact.problem import warn_if_problem_differs
from deepadmm.network.exact.solving import Options, solve
from deepadmm.network.frozen import freeze_in_place
from deepadmm.network.start import observe
from deepadmm.penalties import Context
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import usable_device

_ENTRIES_PER_BATCH = 2**17


class EncodeOptions(NamedTuple):
    """The command's flags, with ``sigma`` on a scale of 0 to 1."""

    signals: Path
    key: str | None
    output: Path
    force: bool
    sparse: bool
    model: str
    dictionary: Path | None
    dictionary_key: str | None
    threshold: float
    stride: int | None
    shrinkage: str | None
    smooth: float | None
    weights: Sequence[Path | None]
    sigma: float | None
    iterations: int | None
    tol: float | None
    max_iterations: int
    measured: MeasurementFiles
    shape: Sequence[int] | None
    device: str


class Written(NamedTuple):
    """An array in the output. For codes, ``density`` is the fraction that is nonzero."""

    name: str
    shape: tuple[int, ...]
    density: float | None


class BatchEncoder:
    """Encodes in batches. It solves to ``tol`` if given, and otherwise runs the iterations."""

    def __init__(self, model: UnrolledNetwork | Denoiser, options: EncodeOptions) -> None:
        self.model, self.options, self._unconverged = model, options, 0
        self.network = model.network if isinstance(model, Denoiser) else model
        layers = len(self.network.dictionaries)
        self.code_names = [f"codes_{n + 1}" for n in range(layers)] if layers > 1 else ["codes"]
        is_smooth = model is self.network and self.network.last_stage.smooth is not None
        self.other_names = ["smooth"] * is_smooth + ["signal"] * bool(options.measured.flags)

    @torch.no_grad()
    def arrays(self, inputs: NetworkInputs) -> list[Tensor]:
        """Return the codes and then the other outputs, for all samples and on the CPU."""
        count, size = len(inputs.data), self._batch_size(inputs)
        if self.options.tol is not None:
            warn_if_problem_differs(self.network.stages, self.network.untied)
        parts, starts = [], range(0, count, size)
        for at in tqdm(starts, unit="batch", leave=False, disable=None if starts[1:] else True):
            batch = inputs.select(slice(at, at + size), self.network)
            parts.append([each.cpu() for each in self._encode_batch(batch)])
        if self._unconverged:
            warnings.warn(
                f"{self._unconverged} of {count} signals did not converge in "
                f"{self.options.max_iterations} iterations. Raise --max-iterations or --tol.",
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
        (data, measurement, weights), network, options = inputs, self.network, self.options
        if isinstance(self.model, Denoiser):
            codes, others = cast(Any, self.model).encode(data, sigma=options.sigma), {}
        elif (tol := options.tol) is None:
            state, gamma = network.unrolled_state(*inputs), network.last_stage.gamma()
            codes, others = state.codes, {"signal": state.signal}
            if gamma is not None:
                residual = state.signal - network.decode(codes).reshape(state.signal.shape)
                others["smooth"] = residual - high_pass(residual, gamma)
        else:
            assert isinstance(network, ADMMNet)
            sparse = options.sparse and measurement is None  # a sparse solve does not return z₀
            solving = Options(tol, options.max_iterations, True, network.chooses_rho, sparse)
            found = solve(network.last_stage, data, measurement, solving, weights=weights)
            self._unconverged += int((~found.converged).sum())
            codes, others = found.codes, {"signal": found.signal, "smooth": found.smooth}
        dense = [others[name] for name in self.other_names]
        return [*(code.to_sparse() if options.sparse else code for code in codes), *dense]


def encode(options: EncodeOptions, loaded: nn.Module | None) -> list[Written]:
    """Write the codes, with any smooth part and restored signal. ``loaded`` is that of --model."""
    output, measured, weights = options.output, options.measured, options.weights
    sources = [options.signals, options.dictionary or options.model, *measured.paths]
    check_output(output, inputs=[*sources, *filter(None, weights)], force=options.force)
    if options.signals.is_dir() and output.resolve().is_relative_to(options.signals.resolve()):
        raise ValueError(
            f"{output} is inside {options.signals}, where it would be read as a shard; choose "
            "another folder"
        )
    model = None if loaded is None else _check_model(loaded, options)
    if isinstance(model, TopKNet):
        return [_encode_top_k(model, options)]
    measurement = measured.read(options.shape)
    signals = _read_signals(options.signals, options.key, measurement)
    if model is None:
        atoms = read_dictionary(options)
        dtype = torch.promote_types(atoms.dtype, _signal_dtype(signals, measurement))
        model = classical_network(atoms.to(dtype), options)
    model = model.to(usable_device("--device", options.device))
    encoder = BatchEncoder(freeze_in_place(model), options)
    has_filters = isinstance(encoder.network.dictionaries[0], ConvDictionary)
    if measured.matrix and has_filters and not options.shape:
        raise ValueError("--matrix with filters needs --shape: one signal's channels and size")
    code_names, other_names = encoder.code_names, encoder.other_names
    if other_names and output.suffix.lower() in (".npy", ".csv"):
        raise ValueError(
            f"{output} holds one array, and the codes come with {' and '.join(other_names)}: "
            "use .npz or .mat"
        )
    check_array_output(output, len(code_names), sparse=options.sparse)
    if options.iterations is not None:
        encoder.network.iterations = options.iterations
    inputs = NetworkInputs(signals, measurement, read_weights(weights, encoder.network))
    arrays = dict(zip(code_names + other_names, encoder.arrays(inputs), strict=True))
    codes = {name: arrays[name] for name in code_names}
    dense = {name: x.contiguous().numpy() for name, x in arrays.items() if not x.is_sparse}
    if options.sparse:
        write_sparse_arrays(output, codes, dense)
    else:
        write_arrays(output, dense)
    return [
        Written(name, tuple(x.shape), _density(x) if name in codes else None)
        for name, x in arrays.items()
    ]


def _encode_top_k(network: TopKNet, options: EncodeOptions) -> Written:
    from deepadmm.jobs.encode_rows import encode_rows  # It loads scikit-learn, which is slow.

    check_array_output(options.output, sparse=options.sparse)
    if options.iterations is not None:
        network.iterations = options.iterations
    network = freeze_in_place(network.to(usable_device("--device", options.device)))
    files = SignalFiles(options.signals, key=options.key, rows=True)
    shape, nonzeros = encode_rows(network, files, options.output, sparse=options.sparse)
    return Written("codes", shape, nonzeros / math.prod(shape))


def _density(codes: Tensor) -> float:
    return int((codes.values() if codes.is_sparse else codes).count_nonzero()) / codes.numel()


def read_dictionary(options: EncodeOptions) -> Tensor:
    assert options.dictionary is not None
    return torch.from_numpy(read_array(options.dictionary, key=options.dictionary_key))


def classical_network(atoms: Tensor, options: EncodeOptions) -> ADMMNet:
    """Build ADMM for a (signal_size, atoms) or (filters, channels, *kernel) dictionary."""
    stride = 1 if options.stride is None else options.stride
    if atoms.ndim <= 2 and stride != 1:
        raise ValueError(
            "a stride needs (filters, channels, *kernel), but the dictionary is a matrix"
        )
    dictionary = (
        DenseDictionary.from_tensor(atoms)
        if atoms.ndim <= 2
        else ConvDictionary.from_tensor(atoms, stride=stride)
    )
    shrinkage = read_shrinkage(options.shrinkage or "soft")
    if isinstance(shrinkage, Context):
        raise ValueError("a Context must be trained first: pass the trained model with --model")
    threshold, smooth = options.threshold, options.smooth
    return ADMMNet([dictionary], threshold=threshold, shrinkage=shrinkage, smooth=smooth, learn=[])


def _read_signals(source: Path, key: str | None, measurement: Measurement | None) -> Tensor:
    if source.is_dir():
        return _read_folder(source, key)
    if source.suffix.lower() in READ_SUFFIXES:
        image = read_image(source, allow_nan=isinstance(measurement, Mask))
        return torch.from_numpy(image.pixels[None])
    signals = torch.from_numpy(read_array(source, key=key))
    if signals.ndim < 2:
        raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
    return signals


def _read_folder(folder: Path, key: str | None) -> Tensor:
    """Join the samples of a folder's arrays, in natural order."""
    paths, parts, count = shard_paths(folder), [], 0
    for path in paths:
        parts.append(part := _read_signals(path, key, None))
        if part.shape[1:] != parts[0].shape[1:]:
            raise ValueError(
                f"{path} has samples of shape {tuple(part.shape[1:])}, and {paths[0]} "
                f"{tuple(parts[0].shape[1:])}"
            )
        if (count := count + part.nbytes) > MAX_ARRAY_BYTES:
            raise ValueError(
                f"{folder} holds over {MAX_ARRAY_BYTES / 2**30:g} GiB, and only a TopKNet streams "
                "its signals; encode each file on its own"
            )
    return torch.cat(parts)


def _signal_dtype(data: Tensor, measurement: Measurement | None) -> torch.dtype:
    """Return the signal's dtype. It is real if only the measurement makes the data complex."""
    is_complex_matrix = isinstance(measurement, Matrix) and measurement.matrix.is_complex()
    return data.real.dtype if is_complex_matrix or isinstance(measurement, Fourier) else data.dtype


def _check_model(model: nn.Module, options: EncodeOptions) -> UnrolledNetwork | Denoiser:
    """Return the part of ``model`` that encodes, after checking that it accepts the flags."""
    flags = [*options.measured.flags, *["weights"] * bool(options.weights)]
    model = model.network if isinstance(model, Classifier) else model
    if not isinstance(model, (UnrolledNetwork, Denoiser)):
        raise ValueError(f"encode takes a network or a denoiser, not a {type(model).__name__}")
    if isinstance(model, UnrolledNetwork) and options.sigma is not None:
        raise ValueError("--sigma applies only to a denoiser")
    if isinstance(model, Denoiser) and options.tol is not None:
        raise ValueError("--tol does not apply to a denoiser, which runs its own iterations")
    if isinstance(model, TopKNet) and options.tol is not None:
        raise ValueError(
            "--tol does not apply to a TopKNet, whose problem is not convex; for a closer fit, "
            "raise --iterations"
        )
    if isinstance(model, TopKNet) and flags:
        raise ValueError(f"--{flags[0]} does not apply to a TopKNet, which takes only whole rows")
    if options.tol is not None and not isinstance(model, ADMMNet):
        raise ValueError(f"--tol needs an ADMM network: {type(model).__name__} has no solve")
    if isinstance(model, Denoiser) and flags:
        raise ValueError(f"--{flags[0]} does not apply to a denoiser, which takes only --sigma")
    return model
