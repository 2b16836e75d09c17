"""The user's images, in the units in which ``restore`` will give them to the model."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import Dataset

from deepadmm.data.degradations import Batch
from deepadmm.data.pairs import pairs_in
from deepadmm.imaging.noise.levels import camera_sigma, estimate_sigma
from deepadmm.io.images import StoredImage, list_images, read_image
from deepadmm.io.images.stacks import Plane
from deepadmm.io.images.value_range import ValueRange
from deepadmm.jobs.restore.pipeline import as_grey

_SURVEYED, _CACHE_BYTES = 16, 2**30
# Pairs differ in brightness if a line explains this fraction of their squared difference.
_MISMATCH = 0.02

Files = list[tuple[Path | None, Path]]


class Survey(NamedTuple):
    """What a folder holds, judged from a sample of its files.

    ``stretched`` is an image whose values do not fill the range from black to white.
    ``mismatched`` is an input whose target has another gain or offset.
    """

    images: int
    has_pairs: bool = False
    is_colour: bool = False
    stretched: Path | None = None
    mismatched: Path | None = None

    @classmethod
    def of(cls, source: Path, targets: Path | None) -> "Survey":
        files, colours, stretched, mismatched = _files(source, targets), [], None, None
        for noisy, clean in files[:: -(-len(files) // _SURVEYED)]:
            with suppress(ValueError):  # Training reports a file that cannot be read.
                image = read_image(noisy or clean, any_units=True)
                colours.append(as_grey(torch.from_numpy(image.pixels)[None]).shape[1] == 3)
                if _units(image)[:2] != (0, 1):
                    stretched = stretched or noisy or clean
                if noisy and _differ(image.grey(), read_image(clean, any_units=True).grey()):
                    mismatched = mismatched or noisy
        is_colour = 2 * sum(colours) > len(colours)
        return cls(len(files), files[0][0] is not None, is_colour, stretched, mismatched)


class ScaledImages(Dataset[Batch]):
    """A folder of images or pairs, with their values rescaled.

    Args:
        source: A folder of clean images, of pairs, or of the inputs that go with ``targets``.
        targets: A folder with the target of each input.
        channels: 1 for grey, or 3 for RGB.
        stretch: Whether an image that does not fill [0, 1] is stretched to it, as in ``restore``.
        match: Whether each target gets the gain and offset of its input.
        camera: Whether the inputs' noise level is estimated for the camera model.
    """

    def __init__(
        self,
        source: str,
        targets: str | None = None,
        channels: int = 1,
        stretch: bool = False,
        match: bool = False,
        camera: bool = False,
    ) -> None:
        self.files = _files(Path(source), Path(targets) if targets else None)
        self.channels, self.stretch, self.match, self.camera = channels, stretch, match, camera
        self._cache: dict[int, dict[str, np.ndarray]] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Batch:
        item = self._cache.get(index) or self._read(*self.files[index])
        size = sum(values.nbytes for values in item.values())
        if index not in self._cache and self._cached_bytes + size <= _CACHE_BYTES:
            self._cache[index], self._cached_bytes = item, self._cached_bytes + size
        return {name: torch.from_numpy(values) for name, values in item.items()}

    def _read(self, noisy: Path | None, clean: Path) -> dict[str, np.ndarray]:
        images = {"clean": read_image(clean, any_units=True)}
        if noisy is not None:
            images["observed"] = read_image(noisy, any_units=True)
        units = _units(images.get("observed", images["clean"])) if self.stretch else None
        item = {}
        for name, image in images.items():
            # Only an input's outliers are hidden, because a target may be in other units.
            if units is not None:
                own = units if name == "observed" or noisy is None else ValueRange(*units[:2])
                image = dataclasses.replace(image, pixels=own.to_model(_plane(image)))
            planes = image.grey() if self.channels == 1 else image.pixels
            item[name] = planes.repeat(self.channels // len(planes), 0)
        if noisy is None:
            return item
        if item["observed"].shape != item["clean"].shape:
            raise ValueError(f"{noisy} and its target {clean} differ in size")
        if self.match:
            item["clean"] = fitted_to(item["observed"], item["clean"])
        estimate = camera_sigma if self.camera else estimate_sigma
        return item | {"sigma": estimate(torch.from_numpy(item["observed"])[None])[0].numpy()}


def fitted_to(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Return ``gain · clean + offset``, fitted to ``noisy``. The reverse fit would be biased."""
    x, y = (each - each.mean(dtype=np.float64) for each in (clean, noisy))
    gain = np.vdot(x, y) / (np.vdot(x, x) or 1.0)
    return np.asarray(gain * x + noisy.mean(dtype=np.float64), np.float32)


def _differ(noisy: np.ndarray, clean: np.ndarray) -> bool:
    if noisy.shape != clean.shape:
        return False
    before, after = (np.square(noisy - each).mean() for each in (clean, fitted_to(noisy, clean)))
    return bool(after < (1 - _MISMATCH) * before)


def _files(source: Path, targets: Path | None) -> Files:
    if targets is None:
        pairs = pairs_in(source, None, recursive=True)
    else:
        pairs = pairs_in(targets, source, keys=("--targets", "--data"), recursive=True)
    files: Files = [(pair.noisy, pair.clean) for pair in pairs]
    files = files or [(None, path) for path in list_images(source, recursive=True)]
    if len(files) < 2:
        raise ValueError(f"{source} needs at least two images or pairs: one is held out")
    return files


def _plane(image: StoredImage) -> Plane:
    return Plane(image.pixels, 32, None)


def _units(image: StoredImage) -> ValueRange:
    return ValueRange(0.0, 1.0) if image.depth == "uint8" else ValueRange.of(_plane(image), 1.0)
