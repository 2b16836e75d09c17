"""Test images through a simulated measurement, and back through the model that holds it."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.data.degradations.mri import cartesian_mask
from deepadmm.imaging import MriReconstructor, Reconstructor, tiled
from deepadmm.imaging.padding import reflect
from deepadmm.jobs.measurement_files import read_mask
from deepadmm.jobs.restore.inverse import Damage, read_blur, undo
from deepadmm.measurements import Blur, Downsample, Fourier, Mask
from deepadmm.measurements.kernels import bicubic_kernel

# Brightness as MATLAB's rgb2ycbcr gives it, in 255ths, which papers on enlarging score.
_STUDIO_LUMA, _STUDIO_BLACK = (65.481, 128.553, 24.966), 16.0


class Simulation(NamedTuple):
    """One measurement. ``sigma`` is a share of white, and ``keep`` that of a drawn mask."""

    name: str
    sigma: float
    keep: float
    damage: Damage
    border: str

    @classmethod
    def all_of(
        cls,
        model: Reconstructor | MriReconstructor,
        *,
        blur: str | None,
        mask: Path | None,
        scale: int | None,
        border: str | None,
        keep: float | None,
        sigma: float,
    ) -> list["Simulation"]:
        """One for each kernel, if ``blur`` is a folder of them."""
        flags = {"--blur": blur, "--mask": mask, "--scale": scale, "--keep": keep}
        allowed = ["--mask", "--keep"] if isinstance(model, MriReconstructor) else list(flags)
        given = [flag for flag, value in flags.items() if value is not None]
        if len(given) != 1 or given[0] not in allowed:
            raise ValueError(f"this model is scored under one of {', '.join(allowed)}")
        if border is not None and blur is None:
            raise ValueError("--border goes with --blur")
        if keep is not None and not 0 < keep <= 1:
            raise ValueError(f"--keep must be in (0, 1], got {keep}")
        known = None if mask is None else read_mask(mask)
        damages = {"": Damage.of(None, known, scale)}
        if isinstance(model, MriReconstructor) and known is not None and not known.flatten()[0]:
            warnings.warn(f"{mask} lacks frequency zero, which comes first here", stacklevel=1)
        if blur is not None:
            files = sorted(Path(blur).glob("[!.]*")) if Path(blur).is_dir() else [Path(blur)]
            damages = {file.name: Damage(read_blur(str(file))) for file in files}
        if not damages:
            raise ValueError(f"{blur} holds no kernels")
        return [
            cls(name, sigma, keep or 1, each, border or "valid") for name, each in damages.items()
        ]

    @torch.no_grad()
    def __call__(
        self, model: Reconstructor | MriReconstructor, clean: Tensor, random: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The truth, the data as an image, and the model's result, all of one size."""
        if isinstance(model, MriReconstructor):
            return self._scanned(model, clean, random)
        if self.damage.scale > 1:
            return self._reduced(model, clean, random)
        if self.damage.kernel is not None:
            return self._blurred(model, clean, self.damage.kernel, random)
        drawn = torch.from_numpy(random.random(clean.shape[2:]) < self.keep)
        known = Mask(drawn if self.damage.mask is None else self.damage.mask).mask
        damage = Damage(mask=known.reshape(1, 1, *known.shape[-2:]))
        damage.check(*clean.shape[2:])
        data = self._noisy(clean, random) * known
        return clean, data, self._undone(model, data, damage)

    def _scanned(
        self, model: MriReconstructor, clean: Tensor, random: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        mask = self.damage.mask
        mask = cartesian_mask(clean.shape[2:], self.keep, random, 0.0) if mask is None else mask
        noisy = torch.complex(self._noisy(2**0.5 * clean, random), self._noisy(0 * clean, random))
        kspace = Fourier(mask)(noisy / 2**0.5)
        result = model(kspace.to(next(model.parameters()).device), mask, sigma=self.sigma)
        return clean, Fourier(mask).adjoint(kspace).real.clamp(0, 1), result.real.cpu()

    def _blurred(
        self, model: Reconstructor, clean: Tensor, kernel: Tensor, random: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        self.damage.check(*clean.shape[2:])
        blur = Blur(kernel, self.border)
        data = self._noisy(blur(clean), random)
        if self.border == "circular":
            return (
                clean,
                data,
                model(data.to(next(model.parameters()).device), blur, self.sigma).cpu(),
            )
        (top, left), (height, width) = (taps // 2 for taps in kernel.shape), data.shape[2:]
        truth = clean[..., top : top + height, left : left + width]
        return truth, data, self._undone(model, data, self.damage)

    def _reduced(
        self, model: Reconstructor, clean: Tensor, random: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Of brightness alone, and without ``scale`` pixels at each side."""
        scale, margin = self.damage.scale, 2
        if clean.shape[1] == 3:
            luma = torch.einsum("c,bchw->bhw", clean.new_tensor(_STUDIO_LUMA), clean)[:, None]
            clean = (luma + _STUDIO_BLACK).round() / 255
        height, width = (size // scale for size in clean.shape[2:])
        clean = clean[..., : scale * height, : scale * width]
        small = Downsample(scale, bicubic_kernel(scale))(reflect(clean, scale * margin, scale))
        data = self._noisy(small[..., margin : margin + height, margin : margin + width], random)
        plain = F.interpolate(data, scale_factor=scale, mode="bicubic", antialias=True)
        result, inner = self._undone(model, data, self.damage), slice(scale, -scale)
        return clean[..., inner, inner], plain[..., inner, inner], result[..., inner, inner]

    def _undone(self, model: Reconstructor, data: Tensor, damage: Damage) -> Tensor:
        in_tiles = functools.partial(tiled, device=next(model.parameters()).device)
        return undo(model, data, damage, self.sigma, in_tiles)[0]

    def _noisy(self, exact: Tensor, random: np.random.Generator) -> Tensor:
        return exact + self.sigma * torch.from_numpy(
            random.standard_normal(exact.shape, np.float32)
        )
