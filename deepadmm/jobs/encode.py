"""From a file of signals to a file of their codes, a batch at a time."""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.imaging import Denoiser
from deepadmm.imaging.models import network_of
from deepadmm.io.arrays import check_array_output, read_array, write_arrays
from deepadmm.io.atomic import check_output
from deepadmm.io.images import FORMATS, read_image
from deepadmm.io.models.saved import load
from deepadmm.io.sparse import SparseArray, write_sparse_arrays
from deepadmm.network import ADMMNet
from deepadmm.network.admm_net import solve_network, warn_if_untied
from deepadmm.network.classifier import Classifier
from deepadmm.solver import ConvergenceWarning
from deepadmm.solver.checks import usable_device

_ENTRIES_PER_BATCH = 2**17


class DictionaryFile(NamedTuple):
    """A (signal_size, atoms) or (filters, channels, *kernel) array, and how to code with it."""

    path: Path
    key: str | None
    threshold: float
    stride: int
    shrinkage: str

    def network(self, signals: Tensor) -> ADMMNet:
        """Classical ADMM, in a type that holds both the dictionary and the signals."""
        values = torch.from_numpy(read_array(self.path, key=self.key))
        values = values.to(torch.promote_types(values.dtype, signals.dtype))
        if values.ndim <= 2 and self.stride != 1:
            raise ValueError(
                "the dictionary is a matrix, and a stride needs (filters, channels, *kernel)"
            )
        dictionary = (
            DenseDictionary.from_tensor(values)
            if values.ndim <= 2
            else ConvDictionary.from_tensor(values, stride=self.stride)
        )
        return ADMMNet([dictionary], threshold=self.threshold, shrinkage=self.shrinkage, learn=[])


class Written(NamedTuple):
    shape: tuple[int, ...]
    nonzeros: int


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
) -> dict[str, Written]:
    """Write the codes that a saved model or a dictionary gives, and describe each layer's."""
    coder_file = coder if isinstance(coder, str) else coder.path
    check_output(output, inputs=[source, coder_file], force=force)
    is_image = source.suffix.lower() in FORMATS
    signals = torch.from_numpy(
        read_image(source).pixels[None] if is_image else read_array(source, key=key)
    )
    model = load(coder) if isinstance(coder, str) else coder.network(signals)
    check_array_output(output, len(network_of(model).dictionaries), sparse=sparse)
    model.to(usable_device("--device", device))
    layers = _codes(model, signals, iterations, tol, max_iterations, sigma, sparse)
    names = [f"codes_{n + 1}" for n in range(len(layers))] if layers[1:] else ["codes"]
    if sparse:
        parts = [SparseArray(z.shape, z.indices().numpy(), z.values().numpy()) for z in layers]
        write_sparse_arrays(output, dict(zip(names, parts, strict=True)))
    else:
        write_arrays(
            output, {n: z.contiguous().numpy() for n, z in zip(names, layers, strict=True)}
        )
    counts = [int((z.values() if sparse else z).count_nonzero()) for z in layers]
    return {n: Written(tuple(z.shape), c) for n, z, c in zip(names, layers, counts, strict=True)}


@torch.no_grad()
def _codes(
    model: nn.Module,
    signals: Tensor,
    iterations: int | None,
    tol: float | None,
    max_iterations: int,
    sigma: float | None,
    sparse: bool,
) -> list[Tensor]:
    """Each layer's, on the CPU, and solved to ``tol`` if it is given."""
    model = model.network if isinstance(model, Classifier) else model
    network = model.network if isinstance(model, Denoiser) else model
    if not isinstance(network, ADMMNet):
        raise ValueError(f"encode takes a network or a denoiser, not a {type(model).__name__}")
    if network is not model and tol is not None:
        raise ValueError("--tol does not apply to a denoiser, which runs its own iterations")
    if network is model and sigma is not None:
        raise ValueError("--sigma applies only to a denoiser")
    if signals.ndim < 2:
        raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
    if iterations is not None:
        network.iterations = iterations
    if tol is not None:
        warn_if_untied(network)
    unconverged = 0

    def solved(batch: Tensor) -> Sequence[Tensor]:
        nonlocal unconverged
        solution = solve_network(network, batch, None, tol or 0.0, max_iterations, sparse=sparse)
        unconverged += int((~solution.converged).sum())
        return solution.codes

    coded: Callable[[Tensor], Sequence[Tensor]] = network.encode if tol is None else solved
    if isinstance(model, Denoiser):
        coded = functools.partial(model.encode, sigma=sigma)
    device = network.dictionaries[0].atoms().device
    batches = signals.split(max(_ENTRIES_PER_BATCH // signals[0].numel(), 1))
    progress = tqdm(batches, unit="batch", leave=False, disable=len(batches) == 1)
    parts = [
        [(code.to_sparse() if sparse else code).cpu() for code in coded(batch.to(device))]
        for batch in progress
    ]
    if unconverged:
        warnings.warn(
            f"{unconverged} of {len(signals)} signals did not converge in {max_iterations} "
            "iterations. Raise --max-iterations or --tol.",
            ConvergenceWarning,
            stacklevel=1,
        )
    layers = [torch.cat(layer) if layer[1:] else layer[0] for layer in zip(*parts, strict=True)]
    return [layer.coalesce() for layer in layers] if sparse else layers
