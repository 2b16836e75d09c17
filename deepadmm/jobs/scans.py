"""From a file of k-space to a file of images, a slice at a time."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from deepadmm.imaging import MriReconstructor
from deepadmm.imaging.coils import estimate_coils, looks_centred, unexplained, with_measured
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.kspace import Scan, check_images_output, open_kspace, write_images
from deepadmm.jobs.doubts import doubts, misplaced
from deepadmm.jobs.measuring import read_mask
from deepadmm.measurements import Fourier
from deepadmm.solver.checks import require_finite, usable_device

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
        self.coils = None if coils is None else _read_coils(coils)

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
        masks = self._masks(scan, shape)
        coils = None if self.coils is None else _for_each("--coils", self.coils, shape, shape)

        def read(index: int) -> tuple[Tensor, Tensor]:
            kspace = torch.from_numpy(scan.read(index if has_slices else ())).reshape(1, *shape[1:])
            mask = (kspace != 0).any(1, keepdim=True) if masks is None else masks[index, None]
            return kspace, mask

        for doubt in doubts(map(read, range(count)), self.centred):
            warnings.warn(f"{scan.path} {doubt}", stacklevel=1)
        images, rates = [], []
        for index in trange(count, unit="slice", leave=False, delay=2, disable=None):
            kspace, mask = read(index)
            try:
                kspace = Fourier(mask).observed(kspace)
                images.append(self._image(kspace, mask, None if coils is None else coils[index]))
            except ValueError as error:
                raise ValueError(f"slice {index}: " * (count > 1) + str(error)) from None
            rates.append(float(mask.float().mean()))
        if not any(rates):
            raise ValueError("every entry is zero, so nothing is known")
        done = f"{count} slice{'s' * (count > 1)} of {width}×{height} reconstructed"
        done += f" from {np.mean(rates):.0%} of k-space" + " (its nonzeros)" * (masks is None)
        if channels > 1:
            done += f" and {channels} coils" + " (sensitivities estimated)" * (coils is None)
        return np.stack(images) if has_slices else images[0], done

    def _masks(self, scan: Scan, shape: tuple[int, ...]) -> Tensor | None:
        if self.mask is not None:
            return _for_each("--mask", Fourier(self.mask).mask, scan.shape, shape)
        if scan.mask is not None:
            return _for_each("its mask", Fourier(torch.tensor(scan.mask)).mask, scan.shape, shape)
        return None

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
        require_finite("kspace", kspace)
        is_estimated = coils is None and kspace.shape[1] > 1
        if is_estimated:
            if looks_centred(kspace) is (not self.centred):
                raise ValueError(f"this {misplaced(self.centred)}")
            coils = estimate_coils(kspace, mask, self.centred)
        sigma = self._noise(kspace, mask, coils)
        image = self.model(kspace.to(self.device), mask, coils, centred=self.centred, sigma=sigma)
        if is_estimated and coils is not None and self.sigma is None:
            image = with_measured(image.cpu(), kspace, mask, coils, self.centred)
        values: np.ndarray = image[0, 0].cpu().numpy()
        return values

    def _noise(self, kspace: Tensor, mask: Tensor, coils: Tensor | None) -> float:
        if self.sigma is not None:
            zero_filled = Fourier(mask, centred=self.centred).adjoint(kspace.to(torch.cdouble))
            return self.sigma * float(torch.linalg.vector_norm(zero_filled, dim=1).max())
        if coils is None or kspace.shape[1] == 1:
            return 0.0
        return unexplained(kspace, mask, coils, self.centred)


def _read_coils(path: Path) -> Tensor:
    coils = torch.from_numpy(read_array(path, usual="coils"))
    require_finite(str(path), coils)
    if not coils.any():
        raise ValueError(f"{path}: every sensitivity is zero")
    return coils


def _for_each(name: str, values: Tensor, stored: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """``values``, which broadcast against the ``stored`` k-space, on its four axes."""
    is_mask = name != "--coils"
    if is_mask and values.ndim > len(stored) and values.shape[: -len(stored)].numel() == 1:
        values = values.reshape(values.shape[-len(stored) :])
    try:
        spread = values.expand(stored).reshape(shape)
    except RuntimeError:
        spread = None
    if spread is None or not (is_mask or (1, *values.shape)[-3:] == shape[1:]):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, and the k-space {stored}")
    return spread
