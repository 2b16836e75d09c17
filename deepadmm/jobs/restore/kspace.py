"""Reconstruction of a k-space file, one slice at a time."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.imaging import ImageModel
from deepadmm.imaging.kspace import (
    CentringWarning,
    combine_with_measured,
    estimate_coils,
    miscentred_axes,
    residual_rms,
    to_images,
    to_kspace,
)
from deepadmm.imaging.models.base import require_support
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.kspace import ScanFormat, Volume, bart
from deepadmm.io.kspace.files import read_scan
from deepadmm.io.kspace.images import check_images_output, files_of, write_images
from deepadmm.io.kspace.layout import arranged_as
from deepadmm.jobs.measurement_files import read_mask
from deepadmm.jobs.restore import kspace_checks
from deepadmm.measurements import Fourier
from deepadmm.utils.checks import require_finite, usable_device


class RestoredSlice(NamedTuple):
    """The image (H, W), the sampling rate, the data's RMS, and the RMS that no image explains."""

    image: Tensor
    rate: float
    size: float
    misfit: float


class ScanRestorer:
    """Reconstruct k-space files with a model that takes a ``Fourier`` measurement.

    ``sigma`` is a share of the peak of the zero-filled slice. ``key`` names the array in its file.
    ``axes``, ``centred`` and ``coil_images`` are the fields of ``ScanFormat``.
    """

    def __init__(
        self,
        model: ImageModel,
        *,
        mask: Path | None = None,
        coils: Path | None = None,
        centred: bool = False,
        sigma: float | None = None,
        key: str | None = None,
        axes: str | None = None,
        coil_images: bool = False,
        device: str = "cpu",
    ) -> None:
        require_support(model, Fourier, sigma=sigma is not None)
        self.device = usable_device("--device", device)
        self.model, self.sigma, self.key = model.to(self.device), sigma, key
        self.stored_as = ScanFormat(axes, centred, coil_images)
        self.inputs = [file for path in (mask, coils) if path for file in files_of(path)]
        self.mask = None if mask is None else read_kspace_mask(mask)
        self._pattern = (
            bart.axes_of(bart.map_cfl(mask).shape) if mask and bart.is_bart(mask) else {}
        )
        self.coils = None if coils is None else _read_coils(coils)

    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and return a line that says what was done."""
        for file in files_of(target):
            check_output(file, inputs=[*files_of(source), *self.inputs], force=force)
        has_coils = self.coils is not None
        mask = self.mask_for(source)
        volume = Volume(source, self.stored_as, self.key, mask=mask, has_coils=has_coils)
        check_images_output(target, len(volume.frames))
        images, summary = self._restore_volume(volume)
        write_images(target, images, volume)
        return summary

    def mask_for(self, source: Path) -> Tensor | None:
        """Return the mask. A BART pattern of lines keeps its own dimension in a BART scan."""
        if self.mask is None or "H" in self._pattern or not bart.is_bart(source):
            return self.mask
        rows = read_scan(source).dimensions.get("H")
        return self.mask[..., None] if self._pattern.get("W", -1) == rows else self.mask

    def _restore_volume(self, volume: Volume) -> tuple[np.ndarray, str]:
        layout, frames, stored_as = volume.layout, volume.frames, self.stored_as
        with naming(volume.path):
            coils = self.coils
            coils = None if coils is None else layout.spread("--coils", coils, is_mask=False)
        is_assumed = stored_as.axes is None and not volume.scan.convention
        found = kspace_checks.input_warnings(volume, stored_as, has_coils=coils is not None)
        _warn(volume, found)
        results, progress = [], tqdm(frames, unit="slice", leave=False, delay=2, disable=None)
        for index, frame in enumerate(progress):
            kspace, mask = volume.read(frame)
            with naming(f"{volume.path}" + f": slice {index}" * (len(frames) > 1)):
                sensitivities = None if coils is None else coils[frame]
                results.append(self.restore_slice(volume, kspace, mask, sensitivities))
        slices, rates, sizes, misfits = zip(*results, strict=True)
        if not (rate := float(np.mean(rates))):
            raise ValueError(f"{volume.path}: every entry is zero, so nothing is known")
        images, size = torch.stack(slices), math.hypot(*sizes)
        if not found:
            unexplained = (math.hypot(*misfits) / size) ** 2 if size else 0.0
            _warn(volume, kspace_checks.result_warnings(images, unexplained))
        summary = _summary(volume, rate, coils is not None)
        if volume.centred and not (stored_as.centred or stored_as.coil_images):
            summary += f"; centred, as {volume.scan.convention} implies"
        if is_assumed and layout.axes == "SHW" and len(frames) > 1:
            summary += ". If the first axis holds coils, give --axes CHW"
        images = volume.cropped(images)
        return images.reshape(*layout.sizes(layout.frame_axes), *images.shape[1:]).numpy(), summary

    @torch.no_grad()
    def restore_slice(
        self, volume: Volume, kspace: Tensor, mask: Tensor, coils: Tensor | None = None
    ) -> RestoredSlice:
        """Reconstruct one frame of ``volume``. The image is not yet cropped."""
        if not mask.any() and self.mask is not None:
            raise ValueError("the mask leaves nothing known: true means measured")
        kspace, centred = Fourier(mask).observed(kspace), volume.centred
        rate = float(mask.float().mean())
        if not kspace.any():  # as in a volume that is padded with empty slices
            return RestoredSlice(kspace[0, 0], rate, 0.0, 0.0)
        require_finite("kspace", kspace)
        is_estimated = coils is None and kspace.shape[1] > 1
        if is_estimated:
            if miscentred_axes(kspace, centred) == "HW":
                raise ValueError(f"this {kspace_checks.centring_warning('HW', centred)}")
            coils = estimate_coils(kspace, mask, centred)
        misfit = 0.0
        if coils is not None and kspace.shape[1] > 1:
            misfit = residual_rms(kspace, mask, coils, centred)
        sigma = misfit if self.sigma is None else self.sigma * _peak(kspace, mask, centred)
        with warnings.catch_warnings():  # the command has already given its own warning
            warnings.simplefilter("ignore", CentringWarning)
            data, fourier = kspace.to(self.device), Fourier(mask, coils, centred).to(self.device)
            image = self.model.restore(data, fourier, sigma if self.model.takes_sigma else None)
        # The padding stays zero, so that the image has no detail beyond the scan's resolution.
        if is_estimated and coils is not None and self.sigma is None:
            image = combine_with_measured(image.cpu(), kspace, mask | ~volume.band, coils, centred)
        elif not volume.band.all():
            image = to_images(to_kspace(image.cpu()) * volume.band)
        size = float(kspace.abs().double().square().mean() / rate) ** 0.5
        return RestoredSlice(image[0, 0].cpu(), rate, size, misfit)


def read_kspace_mask(path: Path) -> Tensor:
    """Read a mask, which may also be a BART pattern."""
    if not bart.is_bart(path):
        return read_mask(path)
    values, axes = _read_bart(path)
    return values.permute([axes.index(a) for a in sorted(axes, key="CHW".find)]) != 0


def _peak(kspace: Tensor, mask: Tensor, centred: bool) -> float:
    """Return the peak of the zero-filled image."""
    zero_filled = Fourier(mask, centred=centred).adjoint(kspace.to(torch.cdouble))
    return float(torch.linalg.vector_norm(zero_filled, dim=1).max())


def _summary(volume: Volume, rate: float, has_coils: bool) -> str:
    slices, times, coils, height, width = volume.layout.sizes("STCHW")
    summary = f"{slices} slice{'s' * (slices > 1)} of {width}×{height}"
    summary += f" at {times} times" * (times > 1)
    summary += f" reconstructed from {rate:.0%} of k-space"
    summary += " (its nonzeros)" * (volume.masks is None)
    if coils > 1:
        summary += f" and {coils} coils" + " (sensitivities estimated)" * (not has_coils)
    rows, columns = volume.geometry.size
    return summary + f"; cropped to {columns}×{rows}" * ((rows, columns) != (height, width))


def _warn(volume: Volume, found: list[str]) -> None:
    for message in found:
        warnings.warn(f"{volume.path} {message}", stacklevel=1)


def _read_coils(path: Path) -> Tensor:
    if bart.is_bart(path):
        values, axes = _read_bart(path)
        frames = "".join(axis for axis in axes if axis not in "CHW")
        coils = arranged_as(values, axes, f"{frames}CHW")
    else:
        coils = torch.from_numpy(read_array(path, usual="coils"))
    require_finite(str(path), coils)
    if not coils.any():
        raise ValueError(f"{path}: every sensitivity is zero")
    return coils


def _read_bart(path: Path) -> tuple[Tensor, str]:
    """Return a mask or sensitivities, and the letters of its axes."""
    values = bart.map_cfl(path)
    if (sets := values.shape[bart.MAPS]) > 1:
        warnings.warn(f"{path} has {sets} sets of maps, and only the first is used", stacklevel=1)
        values = values[(slice(None),) * bart.MAPS + (slice(1),)]
    with naming(path):
        axes = "".join(bart.axes_of(values.shape))
    return torch.from_numpy(np.array(values.squeeze(), order="C")), axes
