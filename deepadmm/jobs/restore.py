"""From an image file to a restored image file."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer, estimate_sigma, tiled
from deepadmm.imaging.colour import from_ycbcr
from deepadmm.io.atomic import check_output
from deepadmm.io.images import FORMATS, check_writable, list_images, read_image, write_image
from deepadmm.io.images.jpeg import JpegFile, is_jpeg, read_jpeg
from deepadmm.io.models.saved import load
from deepadmm.jobs.measuring import read_image_mask
from deepadmm.measurements import Jpeg
from deepadmm.measurements.jpeg import LEVEL_SHIFT
from deepadmm.solver.checks import usable_device


def pair_outputs(inputs: Sequence[Path], typed: str) -> list[tuple[Path, Path]]:
    """Each image and where it goes. In a folder, a JPEG becomes a PNG, to gain no new artefacts."""
    output = Path(typed)
    is_folder = output.is_dir() or typed.endswith(("/", os.sep))
    if len(inputs) == 1 and not inputs[0].is_dir() and not is_folder:
        return [(inputs[0], output)]
    if output.is_file() or (not is_folder and output.suffix.lower() in FORMATS):
        raise ValueError(f"{output} names a file, and several images need a folder")
    images: list[Path] = []
    for path in inputs:
        found = list_images(path) if path.is_dir() else [path]
        if not found:
            raise ValueError(f"{path} holds no images")
        images += found
    sources: dict[Path, Path] = {}
    names = {image.name for image in images}
    for image in images:
        name = image.name
        if image.suffix.lower() in (".jpg", ".jpeg"):
            name = f"{name if f'{image.stem}.png' in names else image.stem}.png"
        if (other := sources.setdefault(output / name, image)) != image:
            raise ValueError(f"{other} and {image} would both be written to {output / name}")
    return [(source, target) for target, source in sources.items()]


class Restorer:
    """Restores files with one model or, if ``model`` is None, with the pretrained one that fits.

    ``sigma`` is in the pixels' units. ``mask`` is an image that is white at the known pixels.
    """

    def __init__(
        self,
        model: str | None,
        *,
        sigma: float | None = None,
        mask: Path | None = None,
        device: str = "cpu",
    ) -> None:
        self.sigma, self.device = sigma, usable_device("--device", device)
        self._load = functools.cache(lambda name: load(name).to(self.device))
        self.name = model or ("denoise" if sigma is not None else None)
        self.mask = None if mask is None else read_image_mask(mask)
        chosen = None if self.name is None else self._load(self.name)
        if not isinstance(chosen, (Denoiser, JpegRestorer, Inpainter, type(None))):
            raise ValueError(
                f"{model} is a bare {type(chosen).__name__}, not an image model: "
                "use it with deepadmm encode, or train one with the objective 'restore'"
            )
        if isinstance(chosen, Inpainter) != (mask is not None):
            raise ValueError(
                "--mask and an inpainting --model go together. "
                "To get such a model, run deepadmm train --config inpaint"
            )
        if sigma is not None and not isinstance(chosen, Denoiser):
            raise ValueError(f"--sigma applies to a denoiser, and {model} is not one")

    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and say what was done."""
        check_output(target, inputs=[source], force=force)
        image = read_image(source, allow_nan=self.mask is not None)
        check_writable(target, image)
        model, jpeg = self._model_for(source)
        pixels = torch.from_numpy(image.pixels)[None]
        # Only one full-size copy of the input stays alive while the output is made.
        image = dataclasses.replace(image, pixels=np.broadcast_to(0.0, image.pixels.shape))
        try:
            if jpeg is not None:
                del pixels
                restored = remove_artefacts(model, jpeg, progress=True)
                done = "JPEG artefacts removed"
            elif self.mask is not None:
                _require_same_size(self.mask, pixels)
                restored = tiled(model, pixels, self.mask, device=self.device, progress=True)
                done = "missing pixels filled in"
            else:
                sigma = float(estimate_sigma(pixels)) if self.sigma is None else self.sigma
                denoise = functools.partial(model, sigma=sigma)
                restored = tiled(denoise, pixels, device=self.device, progress=True)
                done = f"denoised at sigma {255 * sigma:.1f}" + " (estimated)" * (
                    self.sigma is None
                )
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        write_image(target, dataclasses.replace(image, pixels=restored[0].numpy()))
        return done

    def _model_for(self, source: Path) -> tuple[nn.Module, JpegFile | None]:
        model = self._load(self.name or ("jpeg" if is_jpeg(source) else "denoise"))
        if not isinstance(model, JpegRestorer):
            return model, None
        jpeg = read_jpeg(source)
        if jpeg.colour_space != "other":
            return model, jpeg
        problem = f"{source} is a CMYK or RGB-coded JPEG, which the JPEG model does not take"
        if self.name is not None:
            raise ValueError(problem)
        warnings.warn(f"{problem}: denoising it instead", stacklevel=1)
        return self._load("denoise"), None


def _require_same_size(mask: Tensor, pixels: Tensor) -> None:
    if mask.shape[2:] != pixels.shape[2:]:
        sizes = [f"{each.shape[3]}×{each.shape[2]}" for each in (mask, pixels)]
        raise ValueError(f"the mask is {sizes[0]}, and the image {sizes[1]}")


def remove_artefacts(model: nn.Module, jpeg: JpegFile, *, progress: bool = False) -> Tensor:
    """Grey or RGB (1, channels, H, W). Each component is restored at its own resolution."""
    planes, device = [], next(model.parameters()).device
    for component in jpeg.components:
        restore = functools.partial(_restore_blocks, model, torch.from_numpy(component.table))
        coefficients = torch.from_numpy(component.coefficients)[None, None]
        plane = tiled(restore, coefficients, device=device, progress=progress)
        if component.subsampling != (1, 1):
            plane = F.interpolate(plane, scale_factor=component.subsampling, mode="bilinear")
        planes.append(plane[..., : jpeg.height, : jpeg.width])
    pixels = planes[0] if len(planes) == 1 else from_ycbcr(*planes)
    return torch.from_numpy(jpeg.orient(pixels.numpy()))


def _restore_blocks(model: nn.Module, table: Tensor, coefficients: Tensor) -> Tensor:
    restored: Tensor = model(Jpeg(table).adjoint(coefficients) / 255 + LEVEL_SHIFT, table)
    return restored
