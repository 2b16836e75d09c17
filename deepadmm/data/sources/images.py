"""Signals from image files: random crops, or whole images with a class each."""

import warnings
from collections import OrderedDict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.data.sources import base, photographs
from deepadmm.data.sources.base import Batch, Source
from deepadmm.imaging.padding import reflect
from deepadmm.io.images import image_size, list_images, read_image

# The fraction of crops that keep their image's own scale, whatever zoom_out is.
_UNZOOMED = 0.2


class Images(Source):
    """Random crops, flipped and rotated. Files are read when drawn, through a bounded cache.

    ``location`` is a folder, or the name of a set of bundled photographs.
    """

    provides: Collection[str] = ("images",)

    def __init__(
        self,
        location: str,
        validation: int | None,
        signal_shape: tuple[int, ...],
        cache_bytes: int,
        zoom_out: float = 1.0,
    ) -> None:
        self.signal_shape, self.cache_bytes, self.zoom_out = signal_shape, cache_bytes, zoom_out
        self.training, self.validation = self._find_files(location, validation)
        self._cache: OrderedDict[Path, Tensor] = OrderedDict()
        self._cached_bytes = 0
        self._unreadable: set[Path] = set()

    def __getstate__(self) -> dict[str, object]:
        # A spawned worker fills its own cache, because each shared tensor would hold a file open.
        return {**vars(self), "_cache": OrderedDict(), "_cached_bytes": 0}

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        crops = []
        for _ in range(count):
            crop = self._random_crop(self._random_image(random)[1], random)
            crop = crop.rot90(int(random.integers(4)), (1, 2))
            crops.append(crop.flip(2) if random.integers(2) else crop)
        return {"clean": torch.stack(crops)}

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        """Yield the centre of each held-out image. Its sides are multiples of the crop's."""
        side = self.signal_shape[-1]
        for path in self.validation:
            if (image := self._read(path)) is not None:
                size = [base.validation_side(n, side) for n in image.shape[1:]]
                yield {"clean": _centre_crop(image, size)[None].clone()}

    def count_whole_signals(self) -> int:
        return len(self.training)

    def whole_signal(self, place: int) -> Batch | None:
        image = self._read(self.training[place])
        return None if image is None else {"clean": image[None]}

    def _find_files(self, location: str, validation: int | None) -> Sequence[list[Path]]:
        """Return the training files and the validation files."""
        if held_out := photographs.SOURCES.get(location):
            return [photographs.photographs(names) for names in (photographs.TRAINING, held_out)]
        paths = list_images(Path(location), recursive=True)
        if len(paths) < 2:
            hint = "" if paths else ". For a folder of arrays, set data.shards to true."
            raise ValueError(
                f"{location} needs at least two images: one is held out to validate{hint}"
            )
        return base.split(paths, validation, base.VALIDATION_IMAGES)

    def _random_crop(self, image: Tensor, random: np.random.Generator) -> Tensor:
        side = span = self.signal_shape[-1]
        if self.zoom_out > 1 and random.random() >= _UNZOOMED:
            span = round(min(side * self.zoom_out ** random.random(), *image.shape[1:]))
        top, left = (random.integers(size - span + 1) for size in image.shape[1:])
        crop = image[:, top : top + span, left : left + span]
        if span == side:
            return crop
        reduced = F.interpolate(crop[None], (side, side), mode="bicubic", antialias=True)[0]
        return reduced.clamp(*crop.aminmax())

    def _random_image(self, random: np.random.Generator) -> tuple[Path, Tensor]:
        while True:
            path = self.training[random.integers(len(self.training))]
            if (image := self._read(path)) is not None:
                return path, image
            if self._unreadable.issuperset(self.training):
                raise ValueError("none of the training images can be read")

    def _read(self, path: Path) -> Tensor | None:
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
        image = self._cache[path] = self._resize(image).expand(channels, -1, -1)
        self._cached_bytes += image.nbytes
        while self._cached_bytes > self.cache_bytes:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return image

    def _resize(self, image: Tensor) -> Tensor:
        side = self.signal_shape[-1]
        return reflect(image, 0, side) if min(image.shape[1:]) < side else image


class LabelledImages(Images):
    """Whole images from one subfolder for each class. They are never flipped.

    If all the images have one size, they keep it. Otherwise they are resized to ``signal_shape``.
    """

    provides = "images", "labels"

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        return self._batch([self._random_image(random) for _ in range(count)])

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        size = base.rows_per_batch(self.signal_shape)
        for start in range(0, len(self.validation), size):
            read = ((path, self._read(path)) for path in self.validation[start : start + size])
            if readable := [(path, image) for path, image in read if image is not None]:
                yield self._batch(readable)

    def _find_files(self, location: str, validation: int | None) -> Sequence[list[Path]]:
        paths, names = zip(*labelled_images(Path(location)).items(), strict=True)
        self.classes = sorted(set(names))
        self.labels = dict(zip(paths, base.number_classes(names, self.classes), strict=True))
        self.signal_shape = (self.signal_shape[0], *(_common_size(paths) or self.signal_shape[1:]))
        return base.split(paths, validation)

    def _batch(self, images: Sequence[tuple[Path, Tensor]]) -> Batch:
        labels = torch.tensor([self.labels[path] for path, _ in images])
        return {"clean": torch.stack([image for _, image in images]), "labels": labels}

    def _resize(self, image: Tensor) -> Tensor:
        return crop_and_resize(image, self.signal_shape)


def labelled_images(folder: Path) -> dict[Path, str]:
    """Map each image, at any depth, to the name of the top-level subfolder that holds it."""
    if loose := list_images(folder):
        raise ValueError(
            f"{loose[0]} has no class: {folder} must hold a folder of images for each class"
        )
    labels = {
        path: subfolder.name
        for subfolder in sorted(folder.iterdir())
        if subfolder.is_dir() and not subfolder.name.startswith(".")
        for path in list_images(subfolder, recursive=True)
    }
    if not labels:
        raise ValueError(f"{folder} must hold a folder of images for each class, and has none")
    return labels


def crop_and_resize(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop an image (channels, H, W) to the aspect ratio of ``shape``, and resize it to match."""
    size = tuple(shape[1:])
    if image.shape[1:] == size:
        return image
    scale = min(have / wanted for have, wanted in zip(image.shape[1:], size, strict=True))
    image = _centre_crop(image, [max(round(wanted * scale), 1) for wanted in size])
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0]


def tiles(images: Tensor, side: int) -> Tensor:
    """Cut images into whole squares, row by row. The result is (count, channels, side, side)."""
    return images.unfold(2, side, side).unfold(3, side, side).movedim(1, 3).flatten(0, 2)


def _centre_crop(image: Tensor, size: Sequence[int]) -> Tensor:
    for axis, kept in enumerate(size, start=1):
        image = image.narrow(axis, (image.shape[axis] - kept) // 2, kept)
    return image


def _common_size(paths: Sequence[Path]) -> tuple[int, int] | None:
    sizes = set()
    for path in paths:
        with suppress(ValueError):  # a damaged file is reported when it is drawn
            sizes.add(image_size(path))
        if len(sizes) > 1:
            return None
    return next(iter(sizes), None)
