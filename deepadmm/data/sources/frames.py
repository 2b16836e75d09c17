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
from deepadmm.io.arrays import read_array
from deepadmm.io.errors import naming
from deepadmm.io.images import READ_SUFFIXES, list_images, read_image
from deepadmm.io.images.stacks import Plane, is_stack, read_planes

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

    # A run sets these from its config. ``sigma`` is out of 255, and None means it is estimated.
    noise: RecordedNoise | None = None
    sigma: float | None = None

    def __init__(self, source: str, channels: int = 1, key: str | None = None) -> None:
        self.frames = list(_with_channels(read_frames(Path(source), key), channels))
        if not self.frames:
            raise ValueError(f"{source} holds no {'RGB ' * (channels == 3)}frames to train on")
        self._strips = _STRIPS if len(self.frames) == 1 else 1
        self._noises: dict[int, Batch] = {}

    def __len__(self) -> int:
        return len(self.frames) * self._strips

    def __getitem__(self, index: int) -> Batch:
        number, strip = divmod(index, self._strips)
        name, plane = self.frames[number]
        with naming(name):
            values, black, span = self.scaled(number)
            pixels = torch.from_numpy(values)
            if number not in self._noises and self.noise is not None:
                sigma = self.sigma and self.sigma / 255 * self.white(plane) / span
                self._noises[number] = self.noise.of_images(pixels, sigma, black, span)
        axis = 1 if pixels.shape[1] >= pixels.shape[2] else 2
        observed = pixels.tensor_split(self._strips, axis)[strip]
        return {"observed": observed} | self._noises.get(number, {})

    def name_of(self, index: int) -> str:
        return f"a quarter of {self.frames[0][0]}" if self._strips > 1 else self.frames[index][0]

    def white(self, plane: Plane) -> float:
        """Return the value that a ``sigma`` of 255 stands for."""
        kind = plane.values.dtype.kind
        return 1.0 if kind == "f" else float(2 ** (plane.bits - (kind == "i")) - 1)

    def scaled(self, number: int) -> tuple[np.ndarray, float, float]:
        """Return a frame as ``(value − black) / span`` in float32, with ``black`` and ``span``."""
        plane = self.frames[number][1]
        if not np.isfinite(plane.values).all():
            raise ValueError("it holds NaN or infinity")
        white = self.white(plane)
        return plane.values.astype(np.float32) / np.float32(white), 0.0, white


def read_frames(source: Path, key: str | None = None) -> Iterator[tuple[str, Plane]]:
    """Yield each frame with its name. A grey frame that is stored as RGB has one channel."""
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
        for index, plane in enumerate(planes):
            if (plane.values == plane.values[:1]).all():
                plane = plane._replace(values=plane.values[:1])
            if (plane.values != plane.values.flat[0]).any():  # A blank frame has no noise.
                yield f"{path}" + f", frame {index}" * (len(planes) > 1), plane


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
    values = read_array(path, key=key)
    frames = values[None, None] if values.ndim == 2 else values
    frames = frames[:, None] if frames.ndim == 3 else frames
    if frames.ndim != 4 or frames.shape[1] not in (1, 3) or min(frames.shape[2:]) <= 4:
        raise ValueError(
            f"{path} has shape {values.shape}, but frames must be (H, W), (frames, H, W) or "
            "(frames, 1 or 3, H, W)"
        )
    if np.iscomplexobj(values):
        raise ValueError(f"{path} is complex, so it holds no frames")
    for frame in frames.astype(np.float32, copy=False):
        yield Plane(frame, 32, None)


def _with_channels(
    frames: Iterator[tuple[str, Plane]], channels: int
) -> Iterator[tuple[str, Plane]]:
    for name, plane in frames:
        if len(plane.values) == channels:
            yield name, plane
        elif channels == 1:
            for colour, values in zip(("red", "green", "blue"), plane.values, strict=True):
                if (values != values.flat[0]).any():
                    yield f"{name}, {colour}", plane._replace(values=values[None])
        else:
            warnings.warn(f"{name} is grey, so an RGB network does not train on it", stacklevel=1)
