"""Simulated degradations of test images, and their restoration by an image model."""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.degradations.mri import cartesian_mask
from deepadmm.imaging import ImageModel, tiled
from deepadmm.imaging.padding import reflect
from deepadmm.io.images import read_image
from deepadmm.io.images.jpeg import read_jpeg
from deepadmm.jobs.evaluate.conditions import setting_of
from deepadmm.jobs.measurement_files import read_mask
from deepadmm.jobs.restore.inverse import KnownDegradation, inpaint, invert, is_inpainter, read_blur
from deepadmm.jobs.restore.jpeg import remove_artefacts
from deepadmm.jobs.restore.pipeline import Pipeline
from deepadmm.measurements import Blur, Downsample, Fourier, Mask, Measurement
from deepadmm.measurements.kernels import bicubic_kernel

# Papers on super-resolution score the brightness that MATLAB's rgb2ycbcr gives, here in 255ths.
_STUDIO_LUMA, _STUDIO_BLACK = (65.481, 128.553, 24.966), 16.0


class Simulation(NamedTuple):
    """One measurement. ``sigma`` is a share of white, and ``keep`` is the rate of a random mask."""

    name: str
    sigma: float
    keep: float
    degradation: KnownDegradation
    border: str

    @classmethod
    def from_flags(cls, model: ImageModel, flags: dict[str, Any], sigma: float) -> list[Self]:
        """Return one simulation, or one for each kernel if ``--blur`` is a folder."""
        blur, border, mask, keep = (flags[name] for name in ("blur", "border", "mask", "keep"))
        given = [f"--{name}" for name in flags.keys() - {"border"} if flags[name] is not None]
        allowed = simulation_flags(model)
        if len(given) != 1 or given[0] not in allowed:
            raise ValueError(f"this model is scored under exactly one of {', '.join(allowed)}")
        if border is not None and blur is None:
            raise ValueError("--border goes with --blur")
        if keep is not None and not 0 < keep <= 1:
            raise ValueError(f"--keep must be in (0, 1], got {keep}")
        known = None if mask is None else read_mask(mask)
        cases = {"": KnownDegradation.from_flags(None, known, flags["scale"])}
        if model.takes(Fourier) and known is not None and not known.flatten()[0]:
            warnings.warn(f"{mask} lacks frequency zero, which is its first entry", stacklevel=1)
        if blur is not None:
            files = sorted(Path(blur).glob("[!.]*")) if Path(blur).is_dir() else [Path(blur)]
            cases = {file.name: KnownDegradation(read_blur(str(file))) for file in files}
        if not cases:
            raise ValueError(f"{blur} holds no kernels")
        return [cls(name, sigma, keep or 1, own, border or "valid") for name, own in cases.items()]

    @torch.no_grad()
    def __call__(self, model: ImageModel, clean: Tensor, random: Generator) -> list[Tensor]:
        """Return the truth, the data as an image, and the model's result, all of one size."""
        kernel, mask, scale = self.degradation
        if scale > 1:
            return self._downsampled(model, clean, random)
        if kernel is not None:
            return self._blurred(model, clean, kernel, random)
        if model.takes(Fourier):
            return self._undersampled(model, clean, random)
        drawn = torch.from_numpy(random.random(clean.shape[2:]) < self.keep)
        known = Mask(drawn if mask is None else mask).mask
        degradation = KnownDegradation(mask=known.reshape(1, 1, *known.shape[-2:]))
        degradation.check_size(*clean.shape[2:])
        data = self._noisy(clean, random) * known
        return [clean, data, self._in_tiles(model, data, degradation)]

    def _undersampled(self, model: ImageModel, clean: Tensor, random: Generator) -> list[Tensor]:
        mask = self.degradation.mask
        mask = cartesian_mask(clean.shape[2:], self.keep, random, 0.0) if mask is None else mask
        noisy = torch.complex(self._noisy(2**0.5 * clean, random), self._noisy(0 * clean, random))
        kspace = Fourier(mask)(noisy / 2**0.5)
        zero_filled = Fourier(mask).adjoint(kspace).real.clamp(0, 1)
        return [clean, zero_filled, self._whole(model, kspace, Fourier(mask)).real]

    def _blurred(
        self, model: ImageModel, clean: Tensor, kernel: Tensor, random: Generator
    ) -> list[Tensor]:
        self.degradation.check_size(*clean.shape[2:])
        blur = Blur(kernel, self.border)
        data = self._noisy(blur(clean), random)
        if self.border == "circular":
            return [clean, data, self._whole(model, data, blur)]
        (top, left), (height, width) = (taps // 2 for taps in kernel.shape), data.shape[2:]
        truth = clean[..., top : top + height, left : left + width]
        return [truth, data, self._in_tiles(model, data, self.degradation)]

    def _downsampled(self, model: ImageModel, clean: Tensor, random: Generator) -> list[Tensor]:
        """Score the brightness, unless the model needs RGB. Drop a border of ``scale`` pixels."""
        scale, margin = self.degradation.scale, 2
        if clean.shape[1] == 3 and model.channels != 3:
            luma = torch.einsum("c,bchw->bhw", clean.new_tensor(_STUDIO_LUMA), clean)[:, None]
            clean = (luma + _STUDIO_BLACK).round() / 255
        height, width = (size // scale for size in clean.shape[2:])
        clean = clean[..., : scale * height, : scale * width]
        small = Downsample(scale, bicubic_kernel(scale))(reflect(clean, scale * margin, scale))
        data = self._noisy(small[..., margin : margin + height, margin : margin + width], random)
        bicubic = F.interpolate(data, scale_factor=scale, mode="bicubic", antialias=True)
        images = clean, bicubic, self._in_tiles(model, data, self.degradation)
        return [image[..., scale:-scale, scale:-scale] for image in images]

    def _whole(self, model: ImageModel, data: Tensor, measurement: Measurement) -> Tensor:
        sigma, device = self.sigma if model.takes_sigma else None, next(model.parameters()).device
        return model.restore(data.to(device), measurement.to(device), sigma).cpu()

    def _in_tiles(self, model: ImageModel, data: Tensor, degradation: KnownDegradation) -> Tensor:
        pipeline = Pipeline(next(model.parameters()).device, progress=False)
        return invert(pipeline, model, data, degradation, self.sigma)[0]

    def _noisy(self, exact: Tensor, random: Generator) -> Tensor:
        noise = torch.from_numpy(random.standard_normal(exact.shape, np.float32))
        return exact + self.sigma * noise


@torch.no_grad()
def degrade_and_restore(
    model: ImageModel, clean: Tensor, config: DegradationConfig, random: Generator
) -> tuple[Tensor, Tensor]:
    """Return the model's input and output. Noise is not clipped, and JPEGs are real files."""
    pipeline = Pipeline(next(model.parameters()).device, progress=False)
    setting = setting_of(model)
    if setting == "quality":
        assert isinstance(config.quality, int)
        samples = (255 * clean[0].movedim(0, -1).squeeze(-1)).round().clamp(0, 255).byte().numpy()
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "test.jpg"
            Image.fromarray(samples).save(file, quality=config.quality)
            decoded = torch.from_numpy(read_image(file).pixels)[None]
            return decoded, remove_artefacts(pipeline, model, read_jpeg(file))
    if setting == "keep":
        config = DegradationConfig("mask", keep=config.keep)
    batch = build_degradation(config, (), True)(clean, random)
    data, overlap = batch["observed"], max(model.overlap, 32)
    if setting == "keep":
        return data, inpaint(pipeline, model, data, batch["mask"], None)[0]
    denoise = functools.partial(model.restore, sigma=batch["sigma"] if model.takes_sigma else None)
    return data, tiled(denoise, data, tile=512, overlap=overlap, device=pipeline.device)


def simulation_flags(model: ImageModel) -> list[str]:
    """Return the flags that simulate a measurement which the model takes."""
    has_mask = model.takes(Fourier) or (model.takes(Mask) and not is_inpainter(model))
    takes = {"--blur": model.takes(Blur), "--mask": has_mask, "--scale": model.takes(Downsample)}
    return [flag for flag, is_taken in {**takes, "--keep": has_mask}.items() if is_taken]
