"""Signals with a class each: labelled arrays, or a folder of images for each class."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.data.sources import VALIDATION_BATCH, Arrays, Clean, Images, rows_per_batch, split
from deepadmm.io.arrays import read_array
from deepadmm.io.images import image_size, list_images


def read_labels(path: Path, key: str | None, samples: int) -> list[str]:
    """The name of each sample's class, from a row or a column of whole numbers."""
    values = read_array(path, key=key)
    if values.size != max(values.shape, default=1) or values.size != samples:
        raise ValueError(
            f"{path}: labels must be one number for each of the {samples} signals, "
            f"got shape {values.shape}"
        )
    if np.iscomplexobj(values) or not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError(f"{path}: labels must be whole numbers")
    return [str(int(value)) for value in values.ravel()]


def labelled_images(folder: Path) -> dict[Path, str]:
    """Each image, with the name of the subfolder that it lies in, at any depth."""
    if loose := list_images(folder):
        raise ValueError(
            f"{loose[0]} has no class: {folder} must hold a folder of images for each class"
        )
    subfolders = sorted(path for path in folder.iterdir() if path.is_dir())
    labels = {
        path: subfolder.name
        for subfolder in subfolders
        if not subfolder.name.startswith(".")
        for path in list_images(subfolder, recursive=True)
    }
    if not labels:
        raise ValueError(f"{folder} must hold a folder of images for each class, and has none")
    return labels


def fitted(image: Tensor, shape: Sequence[int]) -> Tensor:
    """(channels, H, W), scaled until it just covers the size in ``shape``, and cut to it."""
    size = tuple(shape[1:])
    if image.shape[1:] == size:
        return image
    scale = min(have / wanted for have, wanted in zip(image.shape[1:], size, strict=True))
    for axis, wanted in enumerate(size, start=1):
        kept = max(round(wanted * scale), 1)
        image = image.narrow(axis, (image.shape[axis] - kept) // 2, kept)
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


class LabelledArrays(Arrays):
    """The rows of an array. Its classes are in the order of their numbers."""

    def __init__(self, signals: Tensor, names: Sequence[str], validation: int | None) -> None:
        super().__init__(signals, None, validation)
        self.classes = _at_least_two(sorted(set(names), key=int))
        numbers = {name: number for number, name in enumerate(self.classes)}
        self.labels = torch.tensor([numbers[name] for name in names])

    def in_passes(self, start: int, count: int, stream: tuple[int, ...]) -> Clean:
        """A span of endless passes over the training rows, which ``stream`` shuffles anew."""
        size = len(self.training)
        passes, places = np.divmod(np.arange(start, start + count), size)
        parts = [_order(size, (*stream, n))[places[passes == n]] for n in np.unique(passes)]
        return self._rows(self.training[np.concatenate(parts)])

    def _rows(self, rows: np.ndarray) -> Clean:
        return Clean(self.signals[rows], labels=self.labels[rows])


class LabelledImages(Images):
    """Whole images, never flipped. Unless all have one size, they are ``fitted`` to a square."""

    def __init__(
        self, folder: Path, validation: int | None, *, crop: int, channels: int, cache_bytes: int
    ) -> None:
        names = labelled_images(folder)
        self.classes = _at_least_two(sorted(set(names.values())))
        numbers = {name: number for number, name in enumerate(self.classes)}
        self.labels = {path: numbers[name] for path, name in names.items()}
        paths = list(names)
        parts = split(len(paths), validation, VALIDATION_BATCH)
        training, held_out = ([paths[index] for index in part] for part in parts)
        super().__init__(training, held_out, crop=crop, channels=channels, cache_bytes=cache_bytes)
        self.signal_shape = (channels, *(_common_size(paths) or (crop, crop)))

    def draw(self, count: int, random: np.random.Generator) -> Clean:
        return self._labelled([self._any_image(random) for _ in range(count)])

    def held_out(self, random: np.random.Generator) -> Iterator[Clean]:
        rows = rows_per_batch(self.signal_shape)
        for start in range(0, len(self.validation), rows):
            read = ((path, self._image(path)) for path in self.validation[start : start + rows])
            if readable := [(path, image) for path, image in read if image is not None]:
                yield self._labelled(readable)

    def _labelled(self, images: Sequence[tuple[Path, Tensor]]) -> Clean:
        labels = torch.tensor([self.labels[path] for path, _ in images])
        return Clean(torch.stack([image for _, image in images]), labels=labels)

    def _sized(self, image: Tensor) -> Tensor:
        return fitted(image, self.signal_shape)


@lru_cache(maxsize=2)
def _order(size: int, seed: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).permutation(size)


def _at_least_two(classes: list[str]) -> list[str]:
    if len(classes) < 2:
        raise ValueError(f"classifying needs at least two classes, and all are {classes[0]!r}")
    return classes


def _common_size(paths: Sequence[Path]) -> tuple[int, int] | None:
    sizes = set()
    for path in paths:
        with suppress(ValueError):  # a damaged file is reported when it is drawn
            sizes.add(image_size(path))
        if len(sizes) > 1:
            return None
    return next(iter(sizes), None)
