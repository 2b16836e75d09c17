"""The predictions of a classifier on labelled test data."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.sources.arrays import read_labels
from deepadmm.data.sources.base import rows_per_batch
from deepadmm.data.sources.images import crop_and_resize, labelled_images
from deepadmm.io.arrays import read_array
from deepadmm.io.errors import listing
from deepadmm.io.images import read_image
from deepadmm.network.classifier import Classifier
from deepadmm.utils.checks import require_finite

# A batch: the name and the class of each sample, and the signals.
Samples = tuple[list[tuple[object, str]], Tensor]


def from_arrays(
    model: Classifier, data: Path, labels: Path, key: str | None, labels_key: str | None
) -> Iterator[Samples]:
    signals = torch.from_numpy(read_array(data, key=key))
    require_finite(str(data), signals)
    if signals.shape[1:] != model.signal_shape:
        raise ValueError(
            f"{data} has shape {tuple(signals.shape)}, but the model takes samples of shape "
            f"{model.signal_shape}"
        )
    classes = read_labels(labels, labels_key, len(signals))
    _require_known(classes, model, labels)
    named: list[tuple[object, str]] = list(enumerate(classes))
    rows = rows_per_batch(model.signal_shape)
    for start in range(0, len(signals), rows):
        yield named[start : start + rows], signals[start : start + rows]


def from_folders(
    model: Classifier, folder: Path, on_error: Callable[[Exception], None]
) -> Iterator[Samples]:
    shape = model.signal_shape
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise ValueError(f"the model takes samples of shape {shape}, which are not images")
    classes = labelled_images(folder)
    _require_known(classes.values(), model, folder)
    paths, rows = list(classes), rows_per_batch(shape)
    for start in range(0, len(paths), rows):
        named: list[tuple[object, str]] = []
        images = []
        for path in paths[start : start + rows]:
            try:
                stored = read_image(path)
            except (ValueError, OSError) as error:
                on_error(error)
                continue
            image = torch.from_numpy(stored.grey() if shape[0] == 1 else stored.pixels)
            images.append(crop_and_resize(image, shape).expand(shape))
            named.append((path.relative_to(folder).as_posix(), classes[path]))
        if images:
            yield named, torch.stack(images)


@torch.no_grad()
def answers(
    model: Classifier,
    batches: Iterable[Samples],
    config: DegradationConfig,
    random: np.random.Generator,
    *,
    images: bool,
) -> pd.DataFrame:
    """Return a row for each sample, with its ``label``, the ``predicted`` one and ``correct``."""
    degrade, rows = build_degradation(config, model.signal_shape, images), []
    for named, signals in tqdm(batches, unit="batch", leave=False, disable=None):
        batch = degrade(signals, random)
        logits = model(batch["observed"].to(model.unit.device), degrade.measurement(batch))
        for (sample, label), best in zip(named, logits.argmax(1).tolist(), strict=True):
            rows.append((sample, label, model.classes[best], label == model.classes[best]))
    return pd.DataFrame(rows, columns=["sample", "label", "predicted", "correct"])


def _require_known(classes: Iterable[str], model: Classifier, source: Path) -> None:
    if unknown := sorted(set(classes) - set(model.classes)):
        raise ValueError(
            f"{source} has classes that the model never saw: {listing(unknown)}. "
            f"It knows {listing(model.classes)}."
        )
