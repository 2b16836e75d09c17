"""A file or a folder of signals: reading each file on demand, and a digest of them all."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deepadmm.imaging import local_mean
from deepadmm.io import tensor_files
from deepadmm.io.arrays import map_array
from deepadmm.io.folders import data_files, natural_key
from deepadmm.io.images import READ_SUFFIXES, read_image
from deepadmm.io.remapping import Remapper

_ARRAY_SUFFIXES = (".npy", ".npz", tensor_files.SUFFIX, ".mat", ".csv", ".tsv")
_CACHE_BYTES = 2**29
# Saved runs hold these digests, so a change to these numbers needs a new format version.
_MAX_BYTES, _BLOCK = 2**28, 2**16


class SignalFiles(Sequence[np.ndarray]):
    """One array (samples, channels, *size) for each file, where size has ``axes`` axes.

    An image is one sample. In a folder, an array without the axis of samples is one sample too.
    A file is mapped when it is asked for and closed with its array, so there may be thousands.
    bfloat16 is not converted: see ``utils.bfloat16``.

    With ``rows``, the files are shards of one matrix, for ``RowStream``. A folder's arrays are
    then in natural order, with 2 before 10, and its images are skipped. A shard may also be
    (sequences, positions, features).
    """

    def __init__(
        self,
        source: Path,
        axes: int = 0,
        *,
        key: str | None,
        grey: bool = False,
        high_pass: bool = False,
        rows: bool = False,
    ) -> None:
        self.axes, self.key, self.grey, self.high_pass = axes, key, grey, high_pass
        self.is_folder, self.rows = source.is_dir(), rows
        # Other signals keep the order of their names as text, which saved runs depend on.
        listed = shard_paths if rows else _signal_files
        self.paths = listed(source) if self.is_folder else [source]
        if (grey or high_pass) and not all(map(_is_image, self.paths)):
            others = "" if grey else ", and to recordings with one size in --kernel"
            raise ValueError(f"--{'grey' if grey else 'high-pass'} applies only to images{others}")
        self._cache: dict[int, np.ndarray] = {}
        self._cached_bytes = 0
        self._mappers: dict[int, Remapper] = {}
        self._first: tuple[Path, int] | None = None

    def leave_out(self, path: Path) -> None:
        """Skip a file in the folder that is not a signal. Call this before reading any file."""
        if self.is_folder and path.exists():
            others = [each for each in self.paths if each.resolve() != path.resolve()]
            self.paths = others or self.paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        if index in self._cache:
            return self._cache[index]
        if index in self._mappers and (mapped := self._mappers[index]()) is not None:
            return mapped
        array = self._read(self.paths[index])
        # A mapped array holds its file open, and is cheap to map again, so it is not cached.
        if isinstance(array, np.memmap):
            self._mappers[index] = Remapper(array, self.paths[index])
        elif not self._cache or self._cached_bytes + array.nbytes <= _CACHE_BYTES:
            self._cache[index], self._cached_bytes = array, self._cached_bytes + array.nbytes
        return array

    def _read(self, path: Path) -> np.ndarray:
        is_image = _is_image(path)
        if is_image and self.rows:
            raise ValueError(f"{path} is an image, but an array of (rows, features) is needed")
        array = self._image(path) if is_image else map_array(path, key=self.key, bfloat16=True)
        if self.rows:
            return self._shard(array, path)
        if self.is_folder and array.ndim == self.axes + 1:
            array = array[None]
        if array.ndim != self.axes + 2:
            raise ValueError(
                f"{path} has shape {array.shape}. Signals are (samples, features) with no "
                "--kernel, and (samples, channels, *size) with a --kernel for each axis of the size"
                + (". For one long recording, give --rate and --axes." if self.axes == 1 else "")
            )
        if array.dtype.kind == "c":
            raise ValueError(f"{path} is complex; deepadmm train learns complex dictionaries")
        first, width = self._first = self._first or (path, array.shape[1])
        if array.shape[1] != width:
            what = "channels" if self.axes else "features"
            remedy = "; pass --grey" if _is_image(path) else ""
            raise ValueError(f"{path} has {array.shape[1]} {what}, and {first} {width}{remedy}")
        return array

    def _shard(self, array: np.ndarray, path: Path) -> np.ndarray:
        if array.ndim not in (2, 3) or array.dtype.kind == "c":
            raise ValueError(
                f"{path} holds {array.dtype} of shape {array.shape}. A shard must be real, and "
                "(rows, features) or (sequences, positions, features)."
            )
        first, width = self._first = self._first or (path, array.shape[-1])
        if array.shape[-1] != width:
            raise ValueError(f"{path} has {array.shape[-1]} features, and {first} {width}")
        return array

    def _image(self, path: Path) -> np.ndarray:
        if self.axes != 2:
            raise ValueError(f"{path} is an image, which needs two sizes, as in --kernel 8 8")
        image = read_image(path, allow_nan=not self.high_pass)
        pixels = torch.from_numpy(image.grey() if self.grey else image.pixels)[None]
        return (pixels - local_mean(pixels) if self.high_pass else pixels).numpy()


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in READ_SUFFIXES


def shard_paths(folder: Path) -> list[Path]:
    """Return the array files in a folder and its subfolders, in natural order."""
    return sorted(_signal_files(folder, images=False), key=natural_key)


def _signal_files(folder: Path, *, images: bool = True) -> list[Path]:
    paths = data_files(folder, {*_ARRAY_SUFFIXES, *(READ_SUFFIXES if images else ())})
    if not paths and any(folder.rglob("*.arrow")):
        raise ValueError(
            f"{folder} holds an Arrow dataset, as a cache of SAELens does. Save its batches as "
            ".npy or .safetensors files, or pass them to DictionaryLearning.fit as an iterable."
        )
    if not paths:
        others = "no images, and " * images
        raise ValueError(f"{folder} holds {others}no {', '.join(_ARRAY_SUFFIXES)} files")
    return paths


def fingerprint(paths: Sequence[Path]) -> str:
    """Hash the files' sizes and bytes in order. Moving or copying the files changes nothing.

    Above 256 MiB in all, it samples about that much in evenly spaced blocks, at least one a file.
    """
    sizes, digest = [path.stat().st_size for path in paths], hashlib.sha256()
    step = _BLOCK * max(-(-sum(sizes) // _MAX_BYTES), 1)
    for path, size in zip(paths, sizes, strict=True):
        digest.update(size.to_bytes(8, "little"))
        with path.open("rb") as file:
            for start in range(0, size, step):
                file.seek(start)
                digest.update(file.read(_BLOCK))
    return digest.hexdigest()
