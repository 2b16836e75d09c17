"""Where clean signals come from. A draw depends on its generator alone, so runs repeat."""

import math
import warnings
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.dictionaries import DenseDictionary
from deepadmm.imaging.padding import reflect
from deepadmm.io.arrays import read_array
from deepadmm.io.images.reading import read_image
from deepadmm.utils.checks import require_finite

_VALIDATION_SIDE = 256
VALIDATION_BATCH = 1000
_PARTS_PER_ATOM = 3
# The share of crops that keep their image's own scale, whatever zoom_out is.
_UNZOOMED = 0.2


class Clean(NamedTuple):
    signals: Tensor
    codes: Tensor | None = None
    labels: Tensor | None = None
    # Where the signals lie in their array, if they have one.
    rows: Tensor | None = None

    def part(self, samples: slice) -> "Clean":
        known = (None if each is None else each[samples] for each in self[1:])
        return Clean(self.signals[samples], *known)


def read_tensor(path: str, key: str | None = None) -> Tensor:
    """A file's finite array, in single precision."""
    values = torch.from_numpy(read_array(Path(path), key=key))
    require_finite(path, values)
    return values.to(torch.cfloat if values.is_complex() else torch.float32)


class Source(ABC):
    signal_shape: tuple[int, ...]
    # What the labels stand for, if there are any.
    classes: Sequence[str] = ()

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Clean:
        """A training batch."""

    @abstractmethod
    def held_out(self, random: np.random.Generator) -> Iterator[Clean]:
        """The validation batches."""


def split(count: int, held_out: int | None, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation indices. Every seed shares them, so that runs compare."""
    held_out = min(max(count // 10, 1), most) if held_out is None else held_out
    if not 0 < held_out < count:
        raise ValueError(
            f"data.validation is {held_out} of {count} samples: "
            "training and validation each need at least one"
        )
    order = np.random.default_rng(0).permutation(count)
    return np.sort(order[held_out:]), np.sort(order[:held_out])


def rows_per_batch(signal_shape: Sequence[int]) -> int:
    """For a pass without gradients."""
    return max(2**18 // math.prod(signal_shape), 1)


def tiles(images: Tensor, side: int) -> Tensor:
    """(count, channels, side, side): each image's whole squares, row by row."""
    return images.unfold(2, side, side).unfold(3, side, side).movedim(1, 3).flatten(0, 2)


class Images(Source):
    """Random crops, flipped and turned. Files are read when drawn, through a bounded cache."""

    def __init__(
        self,
        training: Sequence[Path],
        validation: Sequence[Path],
        *,
        crop: int,
        channels: int,
        cache_bytes: int,
        zoom_out: float = 1.0,
    ) -> None:
        self.training, self.validation, self.zoom_out = list(training), list(validation), zoom_out
        self.signal_shape, self.cache_bytes = (channels, crop, crop), cache_bytes
        self._cache: OrderedDict[Path, Tensor] = OrderedDict()
        self._cached_bytes = 0
        self._unreadable: set[Path] = set()

    def __getstate__(self) -> dict[str, object]:
        """A spawned worker fills its own cache: each shared tensor would hold a file open."""
        return {**vars(self), "_cache": OrderedDict(), "_cached_bytes": 0}

    def draw(self, count: int, random: np.random.Generator) -> Clean:
        crops = []
        for _ in range(count):
            crop = self._cropped(self._any_image(random)[1], random)
            crop = crop.rot90(int(random.integers(4)), (1, 2))
            crops.append(crop.flip(2) if random.integers(2) else crop)
        return Clean(torch.stack(crops))

    def held_out(self, random: np.random.Generator) -> Iterator[Clean]:
        """Each image's centre, as a whole number of crops."""
        side = self.signal_shape[-1]
        for path in self.validation:
            image = self._image(path)
            if image is None:
                continue
            for axis, size in enumerate(image.shape[1:], start=1):
                kept = max(min(size, _VALIDATION_SIDE) // side, 1) * side
                image = image.narrow(axis, (size - kept) // 2, kept)
            yield Clean(image[None].clone())

    def _cropped(self, image: Tensor, random: np.random.Generator) -> Tensor:
        side = span = self.signal_shape[-1]
        if self.zoom_out > 1 and random.random() >= _UNZOOMED:
            span = round(min(side * self.zoom_out ** random.random(), *image.shape[1:]))
        top, left = (random.integers(size - span + 1) for size in image.shape[1:])
        crop = image[:, top : top + span, left : left + span]
        if span == side:
            return crop
        reduced = F.interpolate(crop[None], (side, side), mode="bicubic", antialias=True)[0]
        return reduced.clamp(*crop.aminmax())

    def _any_image(self, random: np.random.Generator) -> tuple[Path, Tensor]:
        while True:
            path = self.training[random.integers(len(self.training))]
            if (image := self._image(path)) is not None:
                return path, image
            if self._unreadable.issuperset(self.training):
                raise ValueError("none of the training images can be read")

    def _image(self, path: Path) -> Tensor | None:
        if path in self._cache:
            self._cache.move_to_end(path)
            return self._cache[path]
        if path in self._unreadable:
            return None
        try:
            stored = read_image(path)
        except ValueError as error:
            self._unreadable.add(path)
            warnings.warn(f"Training goes on without this image. {error}", stacklevel=1)
            return None
        channels = self.signal_shape[0]
        image = torch.from_numpy(stored.grey() if channels == 1 else stored.pixels)
        image = self._cache[path] = self._sized(image).expand(channels, -1, -1)
        self._cached_bytes += image.nbytes
        while self._cached_bytes > self.cache_bytes:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return image

    def _sized(self, image: Tensor) -> Tensor:
        side = self.signal_shape[-1]
        return reflect(image, 0, side) if min(image.shape[1:]) < side else image


class Arrays(Source):
    """The rows of an array, with their codes if those are known."""

    def __init__(self, signals: Tensor, codes: Tensor | None, validation: int | None) -> None:
        if signals.ndim < 2:
            raise ValueError(f"signals must be (samples, ...), got shape {tuple(signals.shape)}")
        if codes is not None and len(codes) != len(signals):
            raise ValueError(f"there are {len(signals)} signals but {len(codes)} codes")
        self.signals, self.codes, self.signal_shape = signals, codes, tuple(signals.shape[1:])
        self.training, self.validation = split(len(signals), validation, VALIDATION_BATCH)

    def draw(self, count: int, random: np.random.Generator) -> Clean:
        return self._rows(random.choice(self.training, count))

    def held_out(self, random: np.random.Generator) -> Iterator[Clean]:
        rows = rows_per_batch(self.signal_shape)
        for start in range(0, len(self.validation), rows):
            yield self._rows(self.validation[start : start + rows])

    def _rows(self, rows: np.ndarray) -> Clean:
        codes = None if self.codes is None else self.codes[rows]
        return Clean(self.signals[rows], codes, rows=torch.from_numpy(rows))


@dataclass
class SyntheticConfig:
    """Signals ``D x`` from a Gaussian matrix with unit columns.

    Args:
        signal_size: Rows of D.
        atoms: Columns of D.
        density: The chance that an entry of x is nonzero. It is then N(0, 1).
        training_density: The same while training, if it differs. A little more than density
            makes common the rare, hard signals that dominate the error.
        seed: The seed of D, which does not change with the run's seed.
        parts: Plants two layers: D has this many Gaussian parts, and each atom mixes three of them.
    """

    signal_size: int = 32
    atoms: int = 64
    density: float = 0.1
    training_density: float | None = None
    seed: int = 0
    parts: int | None = None


class Synthetic(Source):
    """Fresh sparse signals from a planted (signal_size, atoms) matrix."""

    def __init__(self, matrix: Tensor, config: SyntheticConfig, validation: int | None) -> None:
        self.density = config.density
        self.training_density = config.training_density or config.density
        for density in (self.density, self.training_density):
            if not 0 < density <= 1:
                raise ValueError(f"density must be in (0, 1], got {density}")
        self.dictionary = DenseDictionary.from_tensor(matrix).requires_grad_(False)
        self.validation = validation or VALIDATION_BATCH
        self.signal_shape = (len(matrix),)

    @classmethod
    def planted(cls, config: SyntheticConfig, validation: int | None) -> "Synthetic":
        random = np.random.default_rng(config.seed)
        if config.parts is None:
            matrix = random.standard_normal((config.signal_size, config.atoms))
        else:
            mixtures = _mixtures(config.parts, config.atoms, random)
            matrix = random.standard_normal((config.signal_size, config.parts)) @ mixtures
        matrix /= np.linalg.norm(matrix, axis=0)
        return cls(torch.from_numpy(matrix).float(), config, validation)

    def draw(self, count: int, random: np.random.Generator) -> Clean:
        return self._signals(count, self.training_density, random)

    def held_out(self, random: np.random.Generator) -> Iterator[Clean]:
        for start in range(0, self.validation, VALIDATION_BATCH):
            count = min(VALIDATION_BATCH, self.validation - start)
            yield self._signals(count, self.density, random)

    def _signals(self, count: int, density: float, random: np.random.Generator) -> Clean:
        shape = count, len(self.dictionary.atoms())
        values = random.standard_normal(shape, np.float32)
        codes = torch.from_numpy(values * (random.random(shape, np.float32) < density))
        return Clean(self.dictionary(codes), codes)


def _mixtures(parts: int, atoms: int, random: np.random.Generator) -> np.ndarray:
    """(parts, atoms), with a few entries of ±1 in each column."""
    if parts < _PARTS_PER_ATOM:
        raise ValueError(f"synthetic.parts must be {_PARTS_PER_ATOM} or more, got {parts}")
    chosen = random.random((parts, atoms)).argsort(0) < _PARTS_PER_ATOM
    return np.where(chosen, random.choice([-1.0, 1.0], chosen.shape), 0.0)
