"""Noisy frames with no clean version: the planes of image files, TIFF stacks or an array."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset

from deepadmm.data.pairs import pairs_in
from deepadmm.data.recorded_noise import RecordedNoise
from deepadmm.data.sources.base import Batch
from deepadmm.data.sources.frame_checks import (
    Frame,
    check_missing,
    inside_border,
    is_blank,
    warn_of_jpegs,
    without_small,
)
from deepadmm.io.arrays import read_array
from deepadmm.io.errors import naming
from deepadmm.io.images import READ_SUFFIXES, list_images, read_image
from deepadmm.io.images.stacks import Plane, is_stack, read_planes
from deepadmm.io.images.value_range import ValueRange, is_known, white_of

# A single frame is cut into this many strips, so that one of them can be held out.
_STRIPS = 4


class Frames(Dataset[Batch]):
    """Each item holds one frame as ``observed``, and the noise of the whole frame.

    The frames stay in memory, in their files' types. Averaging colours would change the noise, so
    with one channel, each colour of an RGB frame is a frame of its own.

    Args:
        source: A folder of images and TIFF stacks, one such file, or an array of frames.
        channels: 1 for grey, or 3 for RGB.
        key: The array's name in a file that holds several.
    """

    def __init__(self, source: str, channels: int = 1, key: str | None = None) -> None:
        if channels not in (1, 3):
            raise ValueError(f"data.channels must be 1 or 3, got {channels}")
        self.frames = list(_with_channels(read_frames(Path(source), key), channels))
        if not self.frames:
            raise ValueError(
                f"{source} holds no {'RGB ' * (channels == 3)}frames to train on. Blank frames do "
                "not count, and of a folder only the image files are read."
            )
        self._noise: RecordedNoise | None = None
        self._sigma: float | None = None
        self._noises: dict[int, Batch] = {}
        self._ranges: dict[int, ValueRange] = {}

    def configure(self, noise: RecordedNoise | None, sigma: float | None, crop: int) -> None:
        """Apply a run's settings. ``sigma`` is out of 255, and None means that it is estimated.

        ``noise`` is None if the frames have a mask. Their zeros are then missing pixels.
        """
        self._noise, self._sigma, self._noises, self._ranges = noise, sigma, {}, {}
        if noise is not None:
            warn_of_jpegs(self.frames)
            self.frames = [
                frame._replace(window=inside_border(frame.plane)) for frame in self.frames
            ]
        for frame in self.frames:
            with naming(frame.name):
                check_missing(frame, has_mask=noise is None)
        self.frames = without_small(self.frames, crop)

    def __len__(self) -> int:
        return len(self.frames) * self._strips

    def __getitem__(self, index: int) -> Batch:
        number, strip = divmod(index, self._strips)
        frame = self.frames[number]
        with naming(frame.name):
            values, black, span = self.scaled(number)
            pixels = torch.from_numpy(values[:, *frame.window])
            if number not in self._noises and self._noise is not None:
                sigma = self._sigma and self._sigma / 255 * frame.white / span
                self._noises[number] = self._noise.of_images(pixels, sigma, black, span)
        axis = 1 if pixels.shape[1] >= pixels.shape[2] else 2
        observed = pixels.tensor_split(self._strips, axis)[strip]
        return {"observed": observed} | self._noises.get(number, {})

    def name_of(self, index: int) -> str:
        name = self.frames[index // self._strips].name
        return f"a quarter of {name}" if self._strips > 1 else name

    def value_range(self, frame: Frame) -> ValueRange:
        return ValueRange(0.0, frame.white)

    def scaled(self, number: int) -> tuple[np.ndarray, float, float]:
        """Return a frame as ``(value − black) / span`` in float32, with ``black`` and ``span``."""
        if number not in self._ranges:
            self._ranges[number] = self.value_range(self.frames[number])
        units, plane = self._ranges[number], self.frames[number].plane
        # This runs at every draw, and most frames need none of the slower work of to_model.
        if units == (0, units.span, (-np.inf, np.inf)) and is_known(plane).all():
            return plane.values.astype(np.float32) / np.float32(units.span), 0.0, units.span
        return units.to_model(plane), units.black, units.span

    @property
    def _strips(self) -> int:
        return _STRIPS if len(self.frames) == 1 else 1


def read_frames(source: Path, key: str | None = None) -> Iterator[Frame]:
    """Yield each frame that is not blank. A grey frame that is stored as RGB has one channel."""
    paths = [source]
    if source.is_dir():
        if pairs := pairs_in(source, None, recursive=True):
            warnings.warn(
                f"{source} holds pairs, so its clean images, such as {pairs[0].clean.name}, are "
                "left out",
                stacklevel=1,
            )
        paths = [pair.noisy for pair in pairs] or list_images(source, recursive=True)
    for path in paths:
        planes = list(_planes(path, key))
        white = white_of(planes)
        for index, plane in enumerate(planes):
            if all(np.array_equal(plane.values[0], each, True) for each in plane.values[1:]):
                plane = plane._replace(values=plane.values[:1])
            if not is_blank(plane):
                yield Frame(f"{path}" + f", frame {index}" * (len(planes) > 1), path, plane, white)


def _planes(path: Path, key: str | None) -> Iterator[Plane]:
    if path.suffix.lower() not in READ_SUFFIXES:
        yield from _array_planes(path, key)
    elif is_stack(path):
        yield from read_planes(path)
    else:
        image = read_image(path, any_units=True)
        values, kind = image.pixels, np.dtype(image.depth)
        if kind.kind != "f":
            values = (values * np.iinfo(kind).max).round().astype(kind)
        yield Plane(values, 8 * kind.itemsize, None)


def _array_planes(path: Path, key: str | None) -> Iterator[Plane]:
    values = read_array(path, key=key, keep_short=True)
    frames = values[None, None] if values.ndim == 2 else values
    frames = frames[:, None] if frames.ndim == 3 else frames
    if frames.ndim != 4 or frames.shape[1] not in (1, 3) or min(frames.shape[2:]) <= 4:
        raise ValueError(
            f"{path} has shape {values.shape}, but frames must be (H, W), (frames, H, W) or "
            "(frames, 1 or 3, H, W)"
        )
    if np.iscomplexobj(values):
        raise ValueError(f"{path} is complex, so it holds no frames")
    for frame in frames.astype(np.float32) if frames.itemsize > 4 else frames:
        yield Plane(frame, 8 * frame.itemsize, None)


def _with_channels(frames: Iterator[Frame], channels: int) -> Iterator[Frame]:
    for frame in frames:
        if len(frame.plane.values) == channels:
            yield frame
        elif channels == 1:
            for colour, values in zip(("red", "green", "blue"), frame.plane.values, strict=True):
                if not is_blank(plane := frame.plane._replace(values=values[None])):
                    yield frame._replace(name=f"{frame.name}, {colour}", plane=plane)
        else:
            warnings.warn(
                f"{frame.name} is grey, so an RGB network does not train on it", stacklevel=1
            )
