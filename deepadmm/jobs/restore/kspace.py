"""Reconstruction of a k-space file, one slice at a time."""

import math
import warnings
from pathlib import Path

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
)
from deepadmm.imaging.models.base import require_support
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.kspace import Scan, check_images_output, open_kspace, write_images
from deepadmm.jobs.measurement_files import read_mask
from deepadmm.jobs.restore import kspace_layout
from deepadmm.jobs.restore.kspace_layout import Layout
from deepadmm.measurements import Fourier
from deepadmm.utils.checks import require_finite, usable_device


class ScanRestorer:
    """Reconstruct k-space files with a model that takes a ``Fourier`` measurement.

    ``sigma`` is a share of the peak of the zero-filled slice. ``key`` names the array in its file.
    ``axes`` has a letter for each axis of the k-space, as ``--axes`` does.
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
        device: str = "cpu",
    ) -> None:
        require_support(model, Fourier, sigma=sigma is not None)
        self.device = usable_device("--device", device)
        self.model, self.centred, self.sigma, self.key = model.to(self.device), centred, sigma, key
        self.axes = None if axes is None else kspace_layout.checked_axes(axes)
        self.inputs = [path for path in (mask, coils) if path is not None]
        self.mask = None if mask is None else read_mask(mask)
        self.coils = None if coils is None else _read_coils(coils)

    @torch.no_grad()
    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and return a line that says what was done."""
        check_output(target, inputs=[source, *self.inputs], force=force)
        with open_kspace(source, self.key) as scan:
            images, summary = self._restore_scan(scan, target)
        write_images(target, images)
        return summary

    def _restore_scan(self, scan: Scan, target: Path) -> tuple[np.ndarray, str]:
        with naming(scan.path):
            layout = Layout.of(scan.shape, self.axes, self.coils is not None)
        frames = layout.frames()
        check_images_output(target, len(frames))
        masks, coils = None, self.coils
        with naming(scan.path):
            if self.mask is not None:
                masks = layout.spread("--mask", Fourier(self.mask).mask, is_mask=True)
            elif scan.mask is not None:
                stored = Fourier(torch.tensor(scan.mask)).mask
                masks = layout.spread("its mask", stored, is_mask=True)
            coils = None if coils is None else layout.spread("--coils", coils, is_mask=False)

        def read(frame: tuple[int, ...]) -> tuple[Tensor, Tensor]:
            kspace = layout.read(scan, frame)
            mask = (kspace != 0).any(1, keepdim=True) if masks is None else masks[frame][None]
            return kspace, mask

        centred, is_assumed = self.centred, self.axes is None and not scan.is_ismrmrd
        if scan.is_ismrmrd and not centred:  # a rewritten file may have lost its centring
            centred = kspace_layout.miscentred_scan_axes(read, layout, True) != "HW"
        wrong = kspace_layout.miscentred_scan_axes(read, layout, centred)
        found = [kspace_layout.centring_warning(wrong, centred)] * bool(wrong)
        found += kspace_layout.layout_warnings(read, layout)
        if not found and is_assumed:
            found = kspace_layout.coil_axis_warnings(read, layout, centred)
        _warn(scan, found)
        results, progress = [], tqdm(frames, unit="slice", leave=False, delay=2, disable=None)
        for index, frame in enumerate(progress):
            kspace, mask = read(frame)
            with naming(f"{scan.path}" + f": slice {index}" * (len(frames) > 1)):
                sensitivities = None if coils is None else coils[frame]
                results.append(self._restore_slice(kspace, mask, sensitivities, centred))
        slices, rates, sizes, misfits = zip(*results, strict=True)
        if not (rate := float(np.mean(rates))):
            raise ValueError(f"{scan.path}: every entry is zero, so nothing is known")
        images, size = torch.stack(slices), math.hypot(*sizes)
        if not found:
            unexplained = (math.hypot(*misfits) / size) ** 2 if size else 0.0
            _warn(scan, kspace_layout.result_warnings(images, unexplained))
        summary = _summary(layout, rate, masks is not None, coils is not None)
        summary += "; centred, as the file's ISMRMRD header implies" * (centred != self.centred)
        if is_assumed and layout.axes == "SHW" and len(frames) > 1:
            summary += ". If the first axis holds coils, give --axes CHW"
        return images.reshape(layout.sizes(layout.frame_axes + "HW")).numpy(), summary

    def _restore_slice(
        self, kspace: Tensor, mask: Tensor, coils: Tensor | None, centred: bool
    ) -> tuple[Tensor, float, float, float]:
        """Return the image, the sampling rate, the data's RMS and its unexplained RMS."""
        if not mask.any() and self.mask is not None:
            raise ValueError("the mask leaves nothing known: true means measured")
        kspace, rate = Fourier(mask).observed(kspace), float(mask.float().mean())
        if not kspace.any():  # as in a volume that is padded with empty slices
            return kspace[0, 0], rate, 0.0, 0.0
        require_finite("kspace", kspace)
        is_estimated = coils is None and kspace.shape[1] > 1
        if is_estimated:
            if miscentred_axes(kspace, centred) == "HW":
                raise ValueError(f"this {kspace_layout.centring_warning('HW', centred)}")
            coils = estimate_coils(kspace, mask, centred)
        misfit = 0.0
        if coils is not None and kspace.shape[1] > 1:
            misfit = residual_rms(kspace, mask, coils, centred)
        sigma = misfit if self.sigma is None else self.sigma * _peak(kspace, mask, centred)
        with warnings.catch_warnings():  # the command has already given its own warning
            warnings.simplefilter("ignore", CentringWarning)
            data, fourier = kspace.to(self.device), Fourier(mask, coils, centred).to(self.device)
            image = self.model.restore(data, fourier, sigma if self.model.takes_sigma else None)
        if is_estimated and coils is not None and self.sigma is None:
            image = combine_with_measured(image.cpu(), kspace, mask, coils, centred)
        size = float(kspace.abs().double().square().mean() / rate) ** 0.5
        return image[0, 0].cpu(), rate, size, misfit


def _peak(kspace: Tensor, mask: Tensor, centred: bool) -> float:
    """Return the peak of the zero-filled image."""
    zero_filled = Fourier(mask, centred=centred).adjoint(kspace.to(torch.cdouble))
    return float(torch.linalg.vector_norm(zero_filled, dim=1).max())


def _summary(layout: Layout, rate: float, has_mask: bool, has_coils: bool) -> str:
    slices, times, coils, height, width = layout.sizes("STCHW")
    summary = f"{slices} slice{'s' * (slices > 1)} of {width}×{height}"
    summary += f" at {times} times" * (times > 1)
    summary += f" reconstructed from {rate:.0%} of k-space" + " (its nonzeros)" * (not has_mask)
    if coils > 1:
        summary += f" and {coils} coils" + " (sensitivities estimated)" * (not has_coils)
    return summary


def _warn(scan: Scan, found: list[str]) -> None:
    for message in found:
        warnings.warn(f"{scan.path} {message}", stacklevel=1)


def _read_coils(path: Path) -> Tensor:
    coils = torch.from_numpy(read_array(path, usual="coils"))
    require_finite(str(path), coils)
    if not coils.any():
        raise ValueError(f"{path}: every sensitivity is zero")
    return coils
