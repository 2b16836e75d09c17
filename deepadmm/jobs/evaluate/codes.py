"""Scoring a sparse coder on rows of data, one batch at a time."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from deepadmm.data.stream import SignalFiles
from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators.dictionary.row_sources import row_source
from deepadmm.estimators.dictionary.rows import rows_in_order
from deepadmm.estimators.dictionary.signals import Chunks
from deepadmm.imaging import ImageModel
from deepadmm.imaging.models import network_of
from deepadmm.io.atomic import PathLike
from deepadmm.io.labels import as_labels
from deepadmm.jobs.evaluate.tallies import FiringTally, VarianceTally
from deepadmm.layers.z_update import penalty_of
from deepadmm.network import TopKNet, UnrolledNetwork
from deepadmm.network.frozen import Frozen
from deepadmm.reports.codes.scores import CodeScores
from deepadmm.utils.checks import positive_integer

_ENTRIES_PER_BATCH, _MOST_ROWS_PER_BATCH = 2**23, 4096


def evaluate_codes(
    network: nn.Module,
    rows: Any,
    *,
    labels: Any = None,
    top: int = 10,
    key: str | None = None,
    labels_key: str | None = None,
) -> CodeScores:
    """Measure the FVU, L0 and firing rates of a coder, and find each atom's top rows.

    The rows are read once, in memory that does not grow with their number.

    Args:
        network: A ``TopKNet``, or any network whose first dictionary is dense. The codes are
            those of that dictionary. It runs on its own device, and is not changed.
        rows: An array or a tensor of shape (rows, features) or (sequences, positions, features), a
            list or an iterable of those, or the name of a file or of a folder of shards.
        labels: One label or token for each row, a list of them for each sequence, or the name of
            a text, JSON, CSV or ``.npy`` file that holds them.
        top: The number of rows to keep for each atom.
        key: The name of the rows, in a file of several arrays.
        labels_key: The column of the labels in a CSV file, or their key in a JSON file.
    """
    top = positive_integer("top", top)
    network = coding_network(network.model if isinstance(network, Frozen) else network)
    if isinstance(rows, (str, os.PathLike)):
        is_file = isinstance(labels, (str, os.PathLike))
        rows = Chunks(shards(rows, key, leaving_out=[labels] if is_file else []))
    elif key is not None:
        raise ValueError("key names an array in a file, but the rows are no file")
    source = row_source(rows)
    atoms, features = network.dictionaries[0].atoms().shape
    if source.features != features:
        raise ValueError(f"the rows have {source.features} features, and the model has {features}")
    if labels is None and labels_key is not None:
        raise ValueError("a key for the labels was given, but no labels")
    labels = None if labels is None else as_labels(labels, labels_key)
    if labels is not None and source.count is not None:
        labels.check_count(source.count)
    size = min(max(_ENTRIES_PER_BATCH // max(atoms, features), 1), _MOST_ROWS_PER_BATCH)
    if _couples_rows(network):
        message = f"under Joint a code depends on its batch, which holds up to {size} rows here"
        warnings.warn(message, stacklevel=2)

    variance, firings = _tally(network, rows_in_order(source, size), source.count, top)
    total = variance.total()
    if labels is not None:
        labels.check_count(total.rows)
    return CodeScores(
        total.rows,
        total.fvu(),
        int(firings.counts.sum()) / total.rows,
        int((firings.counts == 0).sum()),
        firings.counts / total.rows,
        firings.top_rows,
        firings.top_codes,
        variance.outliers(),
        labels,
    )


def codes_rows(model: nn.Module) -> bool:
    """Return True if ``model`` is a bare network whose first dictionary is dense."""
    return isinstance(model, UnrolledNetwork) and isinstance(model.dictionaries[0], DenseDictionary)


def coding_network(model: nn.Module) -> UnrolledNetwork:
    """Return ``model``, or the network of a classifier, after checking that it codes rows."""
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"network must be a network, got a {type(model).__name__}. Pass deepadmm.load(path), "
            "or the network_ of a DictionaryLearning."
        )
    if isinstance(model, ImageModel) or not codes_rows(network := network_of(model)):
        raise ValueError(
            "the FVU and the firing rates need a network whose first dictionary is dense, and "
            f"this {type(model).__name__} is not one"
        )
    return network


def shards(path: PathLike, key: str | None, *, leaving_out: Iterable[PathLike]) -> SignalFiles:
    """Return the files of rows. A folder may also hold the files that are left out."""
    files = SignalFiles(Path(path), key=key, rows=True)
    for other in leaving_out if files.is_folder else ():
        files.leave_out(Path(other))
    return files


@torch.no_grad()
def _tally(
    network: UnrolledNetwork, batches: Iterable[Tensor], count: int | None, top: int
) -> tuple[VarianceTally, FiringTally]:
    network = network.freeze().model
    atoms = network.dictionaries[0].atoms()
    mean = network.mean if isinstance(network, TopKNet) else None
    variance = VarianceTally(0.0 if mean is None else mean.cpu().numpy())
    firings, start = FiringTally(len(atoms), top, atoms.real.new_empty(0).cpu().numpy().dtype), 0
    with tqdm(total=count, unit="row", leave=False, disable=None) as progress:
        for batch in batches:
            fits, places, indices, codes = (x.cpu() for x in _code(network, batch.to(atoms)))
            if not (fits.isfinite().all() and codes.isfinite().all()):
                raise ValueError(
                    f"the model gives NaN or infinity for some of the rows {start} to "
                    f"{start + len(batch) - 1}. Its weights may have diverged."
                )
            variance.add(batch.numpy(), fits.numpy())
            codes = codes.abs() if codes.is_complex() else codes
            firings.add(start + places.numpy(), indices.numpy(), codes.numpy())
            start += len(batch)
            progress.update(len(batch))
    if not start:
        raise ValueError("there are no rows to score")
    return variance, firings


def _code(network: UnrolledNetwork, batch: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the reconstructions, and the row, the atom and the value of each nonzero code."""
    if isinstance(network, TopKNet):
        sparse = network.encode_sparse(batch)
        rows, places = sparse.values.nonzero().T
        values = sparse.values[rows, places]
        return network.decode(sparse), rows, sparse.indices[rows, places], values
    codes = network.encode(batch)
    fits = network.decode(codes) if network.last_stage.smooth is None else network(batch)
    rows, atoms = codes[0].nonzero().T
    return fits, rows, atoms, codes[0][rows, atoms]


def _couples_rows(network: UnrolledNetwork) -> bool:
    return any(penalty_of(update).couples_samples for update in network.last_stage.z_updates)
