"""From a file of k-space to a file of images, a slice at a time."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.imaging import MriReconstructor
from deepadmm.imaging.kspace.centring import CentringWarning
from deepadmm.imaging.kspace.coils import (
    combine_with_measured,
    estimate_coils,
    looks_centred,
    residual_rms,
)
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.kspace import Scan, check_images_output, open_kspace, write_images
from deepadmm.jobs.measurement_files import read_mask
from deepadmm.jobs.restore.kspace_axes import Layout, checked_axes
from deepadmm.jobs.restore.kspace_checks import (
    centring_warning,
    coil_axis_warnings,
    layout_warnings,
    miscentred_scan_axes,
    result_warnings,
)
from deepadmm.measurements import Fourier
from deepadmm.utils.checks import require_finite, usable_device


class _Result(NamedTuple):
    """``size`` is the RMS of the measured entries, and ``misfit`` of what no image explains."""

    image: Tensor
    rate: float
    size: float
    misfit: float


class ScanRestorer:
    """``sigma`` is a share of the zero-filled slice's peak. ``key`` names the array in its file.

    ``axes`` has a letter for each axis of the k-space, as ``--axes`` does.
    """

    def __init__(
        self,
        model: MriReconstructor,
        *,
        mask: Path | None = None,
        coils: Path | None = None,
        centred: bool = False,
        sigma: float | None = None,
        key: str | None = None,
        axes: str | None = None,
        device: str = "cpu",
    ) -> None:
        self.device = usable_device("--device", device)
        self.model, self.centred, self.sigma, self.key = model.to(self.device), centred, sigma, key
        self.axes = None if axes is None else checked_axes(axes)
        self.inputs = [path for path in (mask, coils) if path is not None]
        self.mask = None if mask is None else read_mask(mask)
        self.coils = None if coils is None else _read_coils(coils)

    @torch.no_grad()
    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and say what was done."""
        check_output(target, inputs=[source, *self.inputs], force=force)
        with open_kspace(source, self.key) as scan:
            try:
                images, done = self._frames(scan, target)
            except ValueError as error:
                is_named = str(error).startswith((str(source), str(target)))
                raise error if is_named else ValueError(f"{source}: {error}") from None
        write_images(target, images)
        return done

    def _frames(self, scan: Scan, target: Path) -> tuple[np.ndarray, str]:
        layout = Layout.of(scan.shape, self.axes, self.coils is not None)
        frames = layout.frames()
        check_images_output(target, len(frames))
        masks = self._masks(scan, layout)
        coils = None if self.coils is None else layout.spread("--coils", self.coils, is_mask=False)

        def read(frame: tuple[int, ...]) -> tuple[Tensor, Tensor]:
            kspace = layout.read(scan, frame)
            return kspace, (kspace != 0).any(1, keepdim=True) if masks is None else masks[frame][
                None
            ]

        # A file that someone has rewritten may keep its header and lose its centring.
        centred = self.centred or (
            scan.is_ismrmrd and miscentred_scan_axes(read, layout, True) != "HW"
        )
        is_assumed = self.axes is None and not scan.is_ismrmrd
        wrong = miscentred_scan_axes(read, layout, centred)
        found = [centring_warning(wrong, centred)] * bool(wrong) + layout_warnings(read, layout)
        _warn(
            scan,
            found := found or (coil_axis_warnings(read, layout, centred) if is_assumed else []),
        )
        results = []
        for index, frame in enumerate(
            tqdm(frames, unit="slice", leave=False, delay=2, disable=None)
        ):
            try:
                own = None if coils is None else coils[frame]
                results.append(self._image(*read(frame), own, centred))
            except ValueError as error:
                raise ValueError(f"slice {index}: " * (len(frames) > 1) + str(error)) from None
        if not (rate := float(np.mean([each.rate for each in results]))):
            raise ValueError("every entry is zero, so nothing is known")
        images = torch.stack([each.image for each in results])
        if not found:
            _warn(scan, result_warnings(images, _unexplained_share(results)))
        done = _summary(layout, rate, masks is not None, coils is not None)
        done += "; centred, as the file's ISMRMRD header implies" * (centred != self.centred)
        if is_assumed and layout.axes == "SHW" and len(frames) > 1:
            done += ". If the first axis holds coils, give --axes CHW"
        return images.reshape(layout.sizes(layout.frame_axes + "HW")).numpy(), done

    def _masks(self, scan: Scan, layout: Layout) -> Tensor | None:
        if self.mask is not None:
            return layout.spread("--mask", Fourier(self.mask).mask, is_mask=True)
        if scan.mask is not None:
            return layout.spread("its mask", Fourier(torch.tensor(scan.mask)).mask, is_mask=True)
        return None

    def _image(self, kspace: Tensor, mask: Tensor, coils: Tensor | None, centred: bool) -> _Result:
        if not mask.any() and self.mask is not None:
            raise ValueError("the mask leaves nothing known: it is true where k-space is measured")
        kspace, rate = Fourier(mask).observed(kspace), float(mask.float().mean())
        if not kspace.any():  # as in a volume that is padded with empty slices
            return _Result(kspace[0, 0], rate, 0.0, 0.0)
        require_finite("kspace", kspace)
        is_estimated = coils is None and kspace.shape[1] > 1
        if is_estimated:
            if looks_centred(kspace) is (not centred):
                raise ValueError(f"this {centring_warning('HW', centred)}")
            coils = estimate_coils(kspace, mask, centred)
        misfit = 0.0
        if coils is not None and kspace.shape[1] > 1:
            misfit = residual_rms(kspace, mask, coils, centred)
        sigma = misfit if self.sigma is None else self.sigma * _peak(kspace, mask, centred)
        with warnings.catch_warnings():  # the command has its own words for this
            warnings.simplefilter("ignore", CentringWarning)
            image = self.model(kspace.to(self.device), mask, coils, centred=centred, sigma=sigma)
        if is_estimated and coils is not None and self.sigma is None:
            image = combine_with_measured(image.cpu(), kspace, mask, coils, centred)
        size = float(kspace.abs().double().square().mean() / rate) ** 0.5
        return _Result(image[0, 0].cpu(), rate, size, misfit)


def _peak(kspace: Tensor, mask: Tensor, centred: bool) -> float:
    """Of the zero-filled image."""
    zero_filled = Fourier(mask, centred=centred).adjoint(kspace.to(torch.cdouble))
    return float(torch.linalg.vector_norm(zero_filled, dim=1).max())


def _unexplained_share(results: list[_Result]) -> float:
    size = math.hypot(*(each.size for each in results))
    return (math.hypot(*(each.misfit for each in results)) / size) ** 2 if size else 0.0


def _summary(layout: Layout, rate: float, has_mask: bool, has_coils: bool) -> str:
    slices, times, coils, height, width = layout.sizes("STCHW")
    done = f"{slices} slice{'s' * (slices > 1)} of {width}×{height}"
    done += f" at {times} times" * (times > 1)
    done += f" reconstructed from {rate:.0%} of k-space" + " (its nonzeros)" * (not has_mask)
    if coils > 1:
        done += f" and {coils} coils" + " (sensitivities estimated)" * (not has_coils)
    return done


def _warn(scan: Scan, found: list[str]) -> None:
    for doubt in found:
        warnings.warn(f"{scan.path} {doubt}", stacklevel=1)


def _read_coils(path: Path) -> Tensor:
    coils = torch.from_numpy(read_array(path, usual="coils"))
    require_finite(str(path), coils)
    if not coils.any():
        raise ValueError(f"{path}: every sensitivity is zero")
    return coils
