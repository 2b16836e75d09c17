"""Signals that are the rows of an array, with or without labels."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.sources import base
from deepadmm.data.sources.base import Batch, Source
from deepadmm.io.arrays import read_array


class Arrays(Source):
    """The rows of an array, with their sparse codes or their paired inputs if those are known."""

    def __init__(
        self,
        signals: Tensor,
        codes: Tensor | None,
        validation: int | None,
        inputs: Tensor | None = None,
    ) -> None:
        if signals.ndim < 2:
            raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
        if codes is not None and len(codes) != len(signals):
            raise ValueError(f"there are {len(signals)} signals but {len(codes)} codes")
        self.signal_shape, self.row_count = tuple(signals.shape[1:]), len(signals)
        self.arrays = {"clean": signals, "rows": torch.arange(len(signals))}
        if codes is not None:
            self.arrays["codes"], self.provides = codes, {"codes"}
        if inputs is not None:
            self.arrays["observed"], self.provides = inputs, {*self.provides, "pairs"}
        self.training, self.validation = base.split(np.arange(len(signals)), validation)

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        return self.rows(random.choice(self.training, count))

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        size = base.rows_per_batch(self.signal_shape)
        for start in range(0, len(self.validation), size):
            yield self.rows(self.validation[start : start + size])

    def count_whole_signals(self) -> int:
        return len(self.training)

    def whole_signal(self, place: int) -> Batch:
        return self.rows(self.training[[place]])

    def rows(self, indices: np.ndarray) -> Batch:
        return {name: values[indices] for name, values in self.arrays.items()}


class LabelledArrays(Arrays):
    """Rows with a class each. Training runs in epochs, so that a short run sees every label."""

    provides = ("labels",)

    def __init__(self, signals: Tensor, names: Sequence[str], validation: int | None) -> None:
        super().__init__(signals, None, validation)
        self.classes = sorted(set(names), key=int)
        self.arrays["labels"] = torch.tensor(base.number_classes(names, self.classes))

    def draw_at(
        self, start: int, count: int, shuffle_seed: tuple[int, ...], random: np.random.Generator
    ) -> Batch:
        return self.rows(
            self.training[base.in_epochs(len(self.training), start, count, shuffle_seed)]
        )


def read_tensor(path: str, key: str | None = None) -> Tensor:
    """Read an array in single precision, and refuse values that are not finite."""
    values = torch.from_numpy(read_array(Path(path), key=key))
    values = values.to(torch.cfloat if values.is_complex() else torch.float32)
    if not (finite := values.isfinite()).all():
        place = tuple(map(int, np.unravel_index(finite.numpy().argmin(), finite.shape)))
        raise ValueError(f"{path} contains NaN or infinite values, the first at index {place}")
    return values


def read_labels(path: Path, key: str | None, samples: int) -> list[str]:
    """Read the name of each sample's class from a row or a column of whole numbers."""
    values = read_array(path, key=key)
    if values.size != max(values.shape, default=1) or values.size != samples:
        raise ValueError(
            f"{path}: labels must be one number for each of the {samples} signals, "
            f"got shape {values.shape}"
        )
    if np.iscomplexobj(values) or not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError(f"{path}: labels must be whole numbers")
    return [str(int(value)) for value in values.ravel()]
