"""Writing the images of a reconstructed volume."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from deepadmm.io.arrays import h5py, write_arrays
from deepadmm.io.atomic import atomic_write, write_atomically
from deepadmm.io.errors import FormatError, naming
from deepadmm.io.images import StoredImage, write_image
from deepadmm.io.images.tiff import tifffile
from deepadmm.io.kspace import bart
from deepadmm.io.kspace.files import HDF5_SUFFIXES, KSPACE_SUFFIXES
from deepadmm.io.kspace.volume import Volume

_TIFF, _NIFTI = (".tif", ".tiff"), (".nii", ".nii.gz")
OUTPUT_SUFFIXES = (*KSPACE_SUFFIXES, *_NIFTI, *_TIFF, ".png")
OUTPUT_NAMES = ".npy, .npz, .mat, .h5, .cfl, .nii, .nii.gz, .tif or .png"


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case. ".nii.gz" counts as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def files_of(path: Path) -> list[Path]:
    """Return the files that a name stands for, which are two in BART's format."""
    if not bart.is_bart(path):
        return [path]
    return [bart.partner(path, suffix) for suffix in (bart.DATA, bart.HEADER)]


def check_images_output(path: Path, slices: int) -> None:
    suffix = suffix_of(path)
    if suffix not in OUTPUT_SUFFIXES:
        raise ValueError(f"{path}: MRI images are written as {OUTPUT_NAMES}")
    if suffix == ".png" and slices > 1:
        raise ValueError(f"{path}: PNG holds one slice, not {slices}; write .tif, .nii or .npy")
    with naming(path):  # a missing package is reported before any work
        if suffix in HDF5_SUFFIXES:
            h5py()
        elif suffix in _TIFF:
            tifffile()
        elif suffix in _NIFTI:
            _nibabel()


def write_images(path: Path, images: np.ndarray, volume: Volume) -> None:
    """Write the complex images (*frames, H, W) of ``volume``.

    TIFF and NIfTI get the magnitude, and PNG the magnitude divided by its peak.
    """
    suffix, axes = suffix_of(path), volume.layout.frame_axes + "HW"
    if suffix == ".png":
        magnitude = abs(images).reshape(1, *images.shape[-2:])
        write_image(path, StoredImage((magnitude / (magnitude.max() or 1)).astype(np.float32)))
    elif suffix in _TIFF:
        with atomic_write(path) as temporary:
            tifffile().imwrite(temporary, abs(images), photometric="minisblack")
    elif suffix in HDF5_SUFFIXES:
        with atomic_write(path) as new, new.open("w+b") as raw, h5py().File(raw, "w") as file:
            file.update(image=images, reconstruction=abs(images))
    elif suffix in _NIFTI:
        content = _nifti(abs(images), axes, volume).to_bytes()
        write_atomically(path, content if suffix == ".nii" else gzip.compress(content, mtime=0))
    elif bart.is_bart(path):
        like = {axis.replace("D", "S"): n for axis, n in volume.scan.dimensions.items()}
        bart.write_cfl(path, images, axes, like if set(axes) <= like.keys() else {})
    else:
        write_arrays(path, {"image": images})


def _nifti(magnitude: np.ndarray, axes: str, volume: Volume) -> Any:
    """Return the image with the readout first and time last. Its orientation is left unknown."""
    if "S" not in axes:
        magnitude, axes = magnitude[None], f"S{axes}"
    order = ("SHW" if volume.is_3d else "HWS") + "T" * ("T" in axes)
    values = magnitude.transpose([axes.index(axis) for axis in order]).astype(np.float32)
    image = _nibabel().Nifti1Image(values, affine=None)
    if voxel := volume.geometry.voxel:
        image.header.set_zooms((*voxel, 1.0)[: values.ndim])
        image.header.set_xyzt_units("mm")
    return image


def _nibabel() -> Any:
    try:
        import nibabel
    except ModuleNotFoundError:
        raise FormatError("NIfTI needs nibabel: run pip install 'deepadmm[nifti]'") from None
    return nibabel
