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
from deepadmm.io.images.volumes import Series, open_series, voxel_size, with_slices

# The peak counts as centred within this many voxels of the middle.
_MAX_SHIFT = 2
# A constant under the whole PSF may be this share of its sum. It counts as a constant if the peak
# is this many times higher than its spread, which a closely cropped PSF does not reach.
_MAX_BACKGROUND, _MIN_PEAK = 1 / 3, 15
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
        if _is_planar(series):
            return []
        flag = "CZYX" if series.axes in ("QQYX", "QSYX") else None
        if series.values.ndim == 3:
            # ImageJ's format calls a lone axis C by default, but a PSF of three axes is a volume.
            flag = "".join(name if name in "YX" else "Z" for name in series.axes)
        volumes = [np.array(volume) for _, volume in with_slices(series, path, flag).volumes()]
        if len(volumes) > (series.values.shape[0] if flag == "CZYX" else series.channels):
            raise ValueError(f"{path} has the axes {series.axes}: give one PSF for each channel")
        return volumes


def _is_planar(series: Series) -> bool:
    """Return True for a 2-D kernel, which may have a few channels, or be grey stored as RGB."""
    planes = series.values
    if series.axes == "SYX":
        return len(planes) == 3 and bool((planes == planes[0]).all())
    return series.axes in ("YX", "YXS") or (series.axes == "CYX" and len(planes) <= 4)


def _checked(values: Tensor, path: Path) -> Psf:
    Psf(values)  # This rejects values that the tests below could not handle.
    return Psf(_centred(_without_background(values, path), path))


def _without_background(values: Tensor, path: Path) -> Tensor:
    """Subtract a constant that most voxels share, with its noise, if it is much of the light."""
    low, median = np.quantile(values.numpy(), [0.16, 0.5]).tolist()
    noise, peak = median - low, float(values.max()) - median
    if not (low > _MAX_BACKGROUND * values.mean() and peak > _MIN_PEAK * noise and peak > 0):
        return values
    warnings.warn(
        f"{path} has a background of about {median:.3g}, which was subtracted. A bead's image that "
        "you average and correct for the camera's offset gives a better result",
        stacklevel=1,
    )
    return (values - median).where(values > median + 3 * noise, 0)


def _centred(values: Tensor, path: Path) -> Tensor:
    if values[0, 0, 0] == values.max() > values.min() and max(values.shape) > 2 * _MAX_SHIFT:
        warnings.warn(
            f"{path} has its peak in the corner, as after ifftshift, so it was moved to the middle",
            stacklevel=1,
        )
        values = torch.fft.fftshift(values)
    # A flat-topped or ring-shaped PSF has no single peak, so this uses the centre of its top half.
    top = (values > values.max() / 2).nonzero().double().mean(0).numpy()
    if (shift := abs(top - (np.array(values.shape) - 1) / 2).max()) > _MAX_SHIFT:
        warnings.warn(
            f"{path} has its peak {shift:.0f} voxels from its middle, so the result is shifted by "
            "as much. Crop or pad the PSF evenly around its peak",
            stacklevel=1,
        )
    return values
