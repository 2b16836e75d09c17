"""From a file of k-space to a file of images, a slice at a time."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from deepadmm.imaging import MriReconstructor
from deepadmm.imaging.coils import estimate_coils, looks_centred
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.kspace import Scan, check_images_output, open_kspace, write_images
from deepadmm.jobs.measuring import read_mask
from deepadmm.measurements import Fourier
from deepadmm.solver.checks import usable_device

# No image is this narrow, so a last axis of this length holds slices or coils.
_NARROWEST = 16


class ScanRestorer:
    """``sigma`` is a share of the zero-filled slice's peak. ``key`` names the array in its file."""

    def __init__(
        self,
        model: MriReconstructor,
        *,
        mask: Path | None = None,
        coils: Path | None = None,
        centred: bool = False,
        sigma: float | None = None,
        key: str | None = None,
        device: str = "cpu",
    ) -> None:
        self.device = usable_device("--device", device)
        self.model, self.centred, self.sigma, self.key = model.to(self.device), centred, sigma, key
        self.inputs = [path for path in (mask, coils) if path is not None]
        self.mask = None if mask is None else read_mask(mask)
        self.coils = None if coils is None else torch.from_numpy(read_array(coils))

    @torch.no_grad()
    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and say what was done."""
        check_output(target, inputs=[source, *self.inputs], force=force)
        with open_kspace(source, self.key) as scan:
            try:
                images, done = self._slices(scan, target)
            except ValueError as error:
                is_named = str(error).startswith((str(source), str(target)))
                raise error if is_named else ValueError(f"{source}: {error}") from None
        write_images(target, images)
        return done

    def _slices(self, scan: Scan, target: Path) -> tuple[np.ndarray, str]:
        shape = self._four_axes(scan.shape)
        count, channels, height, width = shape
        has_slices = len(scan.shape) == 4 or (len(scan.shape) == 3 and channels == 1)
        check_images_output(target, count)
        own = self.mask if self.mask is not None or scan.mask is None else torch.tensor(scan.mask)
        masks = None if own is None else _for_each_slice("mask", own, scan.shape, shape)
        coils = None if self.coils is None else _for_each_slice("coils", self.coils, shape, shape)
        images, rates, votes = [], [], []
        for index in trange(count, unit="slice", leave=False, delay=2, disable=None):
            kspace = torch.from_numpy(scan.read(index if has_slices else ())).reshape(1, *shape[1:])
            mask = (kspace != 0).any(1, keepdim=True) if masks is None else masks[index, None]
            try:
                kspace = Fourier(mask).observed(kspace)
                images.append(self._image(kspace, mask, None if coils is None else coils[index]))
            except ValueError as error:
                raise ValueError(f"slice {index}: " * (count > 1) + str(error)) from None
            rates.append(float(mask.float().mean()))
            votes.append(looks_centred(kspace))
        if not any(rates):
            raise ValueError("every entry is zero, so nothing is known")
        if votes.count(not self.centred) > votes.count(self.centred):
            warnings.warn(f"{scan.path} {_misplaced(self.centred)}", stacklevel=1)
        done = f"{count} slice{'s' * (count > 1)} of {width}×{height} reconstructed"
        done += f" from {np.mean(rates):.0%} of k-space" + " (its nonzeros)" * (masks is None)
        if channels > 1:
            done += f" and {channels} coils" + " (sensitivities estimated)" * (coils is None)
        return np.stack(images) if has_slices else images[0], done

    def _four_axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Three axes are slices, unless there are sensitivities."""
        if len(shape) > 2 and shape[-1] < _NARROWEST <= shape[0]:
            raise ValueError(
                f"k-space has shape {shape}, and the image's two axes must be the last: "
                "move the slices and coils to the front"
            )
        if len(shape) == 3 and self.coils is None:
            return (shape[0], 1, *shape[1:])
        return (*[1] * (4 - len(shape)), *shape)

    def _image(self, kspace: Tensor, mask: Tensor, coils: Tensor | None) -> np.ndarray:
        if not mask.any() and self.mask is not None:
            raise ValueError("the mask leaves nothing known: it is true where k-space is measured")
        if not kspace.any():  # as in a volume that is padded with empty slices
            return kspace[0, 0].numpy()
        if coils is None and kspace.shape[1] > 1 and kspace.isfinite().all():
            if looks_centred(kspace) is (not self.centred):
                raise ValueError(f"this {_misplaced(self.centred)}")
            coils = estimate_coils(kspace, mask, self.centred)
        elif coils is None and kspace.shape[1] > 1:
            raise ValueError("kspace contains NaN or infinity")
        sigma = 0.0
        if self.sigma and kspace.isfinite().all():
            zero_filled = Fourier(mask, centred=self.centred).adjoint(kspace.to(torch.cdouble))
            sigma = self.sigma * float(torch.linalg.vector_norm(zero_filled, dim=1).max())
        image = self.model(kspace.to(self.device), mask, coils, centred=self.centred, sigma=sigma)
        values: np.ndarray = image[0, 0].cpu().numpy()
        return values


def _misplaced(centred: bool) -> str:
    lies, remedy = ("corners", "leave out") if centred else ("middle", "add")
    return f"has its energy in the {lies}, which would give wrong images: {remedy} --centred"


def _for_each_slice(
    name: str, values: Tensor, stored: tuple[int, ...], shape: tuple[int, ...]
) -> Tensor:
    """``values``, which broadcast against the ``stored`` k-space, on its four axes."""
    if name == "mask" and values.ndim > len(stored) and values.shape[: -len(stored)].numel() == 1:
        values = values.reshape(values.shape[-len(stored) :])
    try:
        spread = values.expand(stored).reshape(shape)
    except RuntimeError:
        spread = None
    if spread is None or (name == "coils" and (1, *values.shape)[-3:] != shape[1:]):
        raise ValueError(f"--{name} has shape {tuple(values.shape)}, and the k-space {stored}")
    return spread
