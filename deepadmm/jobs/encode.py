"""From a file of signals to a file of their codes, a batch at a time."""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.dictionaries import ConvDictionary, DenseDictionary
from deepadmm.imaging import Denoiser
from deepadmm.imaging.models import network_of
from deepadmm.io.arrays import check_array_output, read_array, write_arrays
from deepadmm.io.atomic import check_output
from deepadmm.io.models.saved import load
from deepadmm.network import ADMMNet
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
) -> dict[str, np.ndarray]:
    """Write the codes that a saved model or a dictionary gives, and return them."""
    coder_file = coder if isinstance(coder, str) else coder.path
    check_output(output, inputs=[source, coder_file], force=force)
    signals = torch.from_numpy(read_array(source, key=key))
    model = load(coder) if isinstance(coder, str) else coder.network(signals)
    check_array_output(output, len(network_of(model).dictionaries))
    model.to(usable_device("--device", device))
    codes = _codes(model, signals, iterations, tol, max_iterations, sigma)
    write_arrays(output, codes)
    return codes


@torch.no_grad()
def _codes(
    model: nn.Module,
    signals: Tensor,
    iterations: int | None,
    tol: float | None,
    max_iterations: int,
    sigma: float | None,
) -> dict[str, np.ndarray]:
    """``codes`` for one layer, or ``codes_1``, ``codes_2``... solved to ``tol`` if it is given."""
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
    unconverged = 0

    def solved(batch: Tensor) -> Sequence[Tensor]:
        nonlocal unconverged
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            solution = network.solve(batch, tol=tol or 0.0, max_iterations=max_iterations)
        unconverged += int((~solution.converged).sum())
        return solution.codes

    coded: Callable[[Tensor], Sequence[Tensor]] = network.encode if tol is None else solved
    if isinstance(model, Denoiser):
        coded = functools.partial(model.encode, sigma=sigma)
    device = network.dictionaries[0].atoms().device
    batches = signals.split(max(_ENTRIES_PER_BATCH // signals[0].numel(), 1))
    progress = tqdm(batches, unit="batch", leave=False, disable=len(batches) == 1)
    parts = [[code.cpu().numpy() for code in coded(batch.to(device))] for batch in progress]
    if unconverged:
        warnings.warn(
            f"{unconverged} of {len(signals)} signals did not converge in {max_iterations} "
            "iterations. Raise --max-iterations or --tol.",
            ConvergenceWarning,
            stacklevel=1,
        )
    layers = [np.ascontiguousarray(np.concatenate(layer)) for layer in zip(*parts, strict=True)]
    if len(layers) == 1:
        return {"codes": layers[0]}
    return {f"codes_{number}": layer for number, layer in enumerate(layers, start=1)}
