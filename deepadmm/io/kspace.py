"""Reading k-space from array files and fastMRI's HDF5 files, and writing the MRI images."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.arrays import as_numbers, h5py, map_array, numeric_dataset, write_arrays
from deepadmm.io.atomic import atomic_write
from deepadmm.io.errors import FormatError, naming, reading, suggest
from deepadmm.io.images import StoredImage, write_image
from deepadmm.io.images.tiff import tifffile
from deepadmm.io.limits import check_array

HDF5_SUFFIXES = (".h5", ".hdf5")
KSPACE_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)
_STACK_SUFFIXES = (*KSPACE_SUFFIXES, ".tif", ".tiff")
_HEADER = "ismrmrd_header"


class Scan(NamedTuple):
    """The k-space in a file. ``values`` may still be on disk, and ``mask`` is the stored mask.

    A file with an ISMRMRD header, such as fastMRI's, is centred and has its slices first.
    """

    path: Path
    values: Any
    mask: np.ndarray | None = None
    is_ismrmrd: bool = False

    @property
    def is_paired(self) -> bool:
        """True if the last axis holds the real and imaginary parts."""
        return self.values.dtype.kind not in "cV" and self.values.shape[-1] == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[: -1 if self.is_paired else None])

    def read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read a part as complex numbers. ``index`` has an integer or ``slice(None)`` per axis."""
        kept = [n for n, at in zip(self.shape, index, strict=True) if isinstance(at, slice)]
        with reading(self.path, "k-space file"):
            check_array(kept, self.values.dtype.itemsize * (1 + self.is_paired))
            part = as_numbers(np.asarray(self.values[index]))
        part = part[..., 0] + 1j * part[..., 1] if self.is_paired else part
        return np.array(part, np.complex64 if part.itemsize <= 8 else np.complex128, order="C")


@contextmanager
def open_kspace(path: Path, key: str | None = None) -> Iterator[Scan]:
    """Open a k-space file. If it holds several arrays, ``key`` names one (default "kspace")."""
    if path.suffix.lower() not in KSPACE_SUFFIXES:
        raise ValueError(f"{path}: k-space is read from .npy, .npz, .mat and .h5 files")
    with ExitStack() as opened:
        if path.suffix.lower() in HDF5_SUFFIXES:
            with reading(path, "HDF5 file"):
                file = opened.enter_context(h5py().File(opened.enter_context(path.open("rb"))))
                values, mask = _dataset(file, key or "kspace"), None
                if "mask" in file:
                    mask = np.asarray(_dataset(file, "mask")[()], np.float32)
                scan = Scan(path, values, mask, _HEADER in [*file, *file.attrs])
        else:
            scan = Scan(path, map_array(path, key=key, usual="kspace"))
        if scan.values.ndim and scan.values.dtype.kind not in "cV" and not scan.is_paired:
            raise ValueError(
                f"{path} holds real numbers, so it may be an image. k-space must be complex, or "
                "have its real and imaginary parts along a last axis of 2"
            )
        yield scan


def check_images_output(path: Path, slices: int) -> None:
    suffix = path.suffix.lower()
    if suffix not in (*_STACK_SUFFIXES, ".png"):
        raise ValueError(f"{path}: MRI images are written as .npy, .npz, .mat, .h5, .tif or .png")
    if suffix == ".png" and slices > 1:
        raise ValueError(f"{path}: PNG holds one slice, not {slices}; write .tif or .npy")
    with naming(path):  # a missing package is reported before any work
        if suffix in HDF5_SUFFIXES:
            h5py()
        elif suffix in (".tif", ".tiff"):
            tifffile()


def write_images(path: Path, images: np.ndarray) -> None:
    """Write complex images (..., H, W). TIFF gets the magnitude, and PNG the magnitude / peak."""
    suffix = path.suffix.lower()
    if suffix == ".png":
        magnitude = abs(images).reshape(1, *images.shape[-2:])
        write_image(path, StoredImage((magnitude / (magnitude.max() or 1)).astype(np.float32)))
    elif suffix in (".tif", ".tiff"):
        with atomic_write(path) as temporary:
            tifffile().imwrite(temporary, abs(images), photometric="minisblack")
    elif suffix in HDF5_SUFFIXES:
        with atomic_write(path) as new, new.open("w+b") as raw, h5py().File(raw, "w") as file:
            file.update(image=images, reconstruction=abs(images))
    else:
        write_arrays(path, {"image": images})


def _dataset(file: Any, name: str) -> Any:
    if name not in file:
        raise FormatError(
            f"there is no dataset {name!r}; {suggest(name, file)}. Choose one with --key"
        )
    found = numeric_dataset(file, name)
    check_array(found.shape[1:] if found.ndim > 2 else found.shape, found.dtype.itemsize)
    return found
