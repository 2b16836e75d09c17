"""Reading the PSF of ``--blur``, and the checks that it is centred and fits the stack."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.io.arrays import read_array
from deepadmm.io.errors import naming, reading
from deepadmm.io.images import READ_SUFFIXES, tiff
from deepadmm.io.images.volumes import open_series, voxel_size, with_slices

# The peak counts as centred within this many voxels of the middle.
_MAX_SHIFT = 2
# A constant under the whole PSF may be this share of its sum.
_MAX_BACKGROUND = 1 / 3
_VOXEL_TOLERANCE = 0.05


def read_psfs(given: str) -> list[Psf] | None:
    """Return the 3-D PSF of each channel, or one for all. None means that the blur is 2-D."""
    path = Path(given)
    if not path.is_file():
        return None
    with reading(path, "image"):
        is_tiff = tiff.is_tiff(path)
    if is_tiff:
        volumes = _read_tiff(path)
    elif path.suffix.lower() in READ_SUFFIXES:
        return None
    else:
        array = read_array(path)
        volumes = [array] if array.ndim == 3 else list(array) if array.ndim == 4 else []
    if not volumes or len(volumes[0]) == 1:
        return None
    with naming(path):
        return [_checked(torch.from_numpy(each), path) for each in volumes]


def warn_of_other_voxels(psf: Path, stack: Path) -> None:
    with reading(psf, "image"):
        is_tiff = tiff.is_tiff(psf)
    if not (is_tiff and (own := voxel_size(psf)) and (theirs := voxel_size(stack))):
        return
    if not np.allclose(own, theirs, rtol=_VOXEL_TOLERANCE, atol=0):
        sizes = ("×".join(f"{size:.3g}" for size in each) for each in (own, theirs))
        warnings.warn(
            f"the voxels of {psf} are {next(sizes)} µm, but those of {stack} are {next(sizes)} µm. "
            "The PSF is not resampled, so give one with the stack's voxel size",
            stacklevel=1,
        )


def _read_tiff(path: Path) -> list[np.ndarray]:
    with open_series(path) as (series, *_):
        if series.axes in ("YX", "YXS") or (series.axes == "SYX" and _is_rgb(series.values)):
            return []
        flag = "CZYX" if series.axes in ("QQYX", "QSYX") else None
        if series.values.ndim == 3:
            # ImageJ's format calls a lone axis C by default, but a PSF of three axes is a volume.
            flag = "".join(name if name in "YX" else "Z" for name in series.axes)
        volumes = [np.array(volume) for _, volume in with_slices(series, path, flag).volumes()]
        if len(volumes) > (series.values.shape[0] if flag == "CZYX" else series.channels):
            raise ValueError(f"{path} has the axes {series.axes}: give one PSF for each channel")
        return volumes


def _is_rgb(planes: np.ndarray) -> bool:
    """Return True for a grey kernel that is stored as three equal colours."""
    return len(planes) == 3 and bool((planes == planes[0]).all())


def _checked(values: Tensor, path: Path) -> Psf:
    psf, sizes = Psf(values), np.array(values.shape)
    if (
        (_peak(values) == 0).all()
        and (sizes > 2 * _MAX_SHIFT).any()
        and values.max() > values.min()
    ):
        warnings.warn(
            f"{path} has its peak in the corner, as after ifftshift, so it was moved to the middle",
            stacklevel=1,
        )
        psf = Psf(values := torch.fft.fftshift(values))
    # A flat-topped or ring-shaped PSF has no single peak, so this uses the centre of its top half.
    top = (values > values.max() / 2).nonzero().double().mean(0).numpy()
    if (shift := abs(top - (sizes - 1) / 2).max()) > _MAX_SHIFT:
        warnings.warn(
            f"{path} has its peak {shift:.0f} voxels from its middle, so the result is shifted by "
            "as much. Crop or pad the PSF evenly around its peak",
            stacklevel=1,
        )
    lowest = float(np.quantile(values.numpy(), 0.02))
    if values.max() > 4 * lowest > 4 * _MAX_BACKGROUND * values.mean():
        warnings.warn(
            f"{path} has a background of about {lowest:.3g}, which counts as blur. Subtract the "
            "camera's offset from a measured PSF",
            stacklevel=1,
        )
    return psf


def _peak(values: Tensor) -> np.ndarray:
    return np.array(np.unravel_index(int(values.argmax()), values.shape))
