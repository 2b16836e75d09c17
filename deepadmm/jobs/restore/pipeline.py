"""The models that ``restore`` runs on pixels in about [0, 1], and its denoising steps."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deepadmm.imaging import ImageModel, tiled
from deepadmm.imaging.noise.anscombe import ANSCOMBE_OVERLAP, with_anscombe
from deepadmm.imaging.noise.detection import Noise, detect_noise
from deepadmm.imaging.noise.low_level import MIN_SIGMA, denoise_amplified
from deepadmm.imaging.noise.photon import PhotonNoise
from deepadmm.io.models.saved import load
from deepadmm.jobs.restore.report import Report
from deepadmm.network.frozen import freeze_in_place

# The lowest RMS of noise that is removed without flags, for 8 bits and for more. A photograph's
# own grain is about as large as the first value.
MIN_NOISE, MIN_NOISE_IF_DEEP = 2.0 / 255, 0.1 / 255
# The RMS of a change that is hard to see. With rounding, it amounts to 38.5 dB.
_HARMLESS_CHANGE = 3.0 / 255
# Each worker holds the codes of one tile, so memory grows with their number.
_MAX_WORKERS = 8


class Pipeline:
    """Load models onto one device, and run them in tiles on images of shape (1, channels, H, W).

    A ``strength`` below 1 is the share of the change that is made. A ``strength`` above 1
    multiplies the noise level that the model is given.
    """

    def __init__(self, device: torch.device, strength: float = 1.0, progress: bool = True) -> None:
        self.device, self.strength, self.progress = device, strength, progress
        self.boost = max(strength, 1)
        self.model: Callable[[str], ImageModel] = functools.cache(
            lambda name: freeze_in_place(load(name).to(device))
        )

    def tiled(self, function: Callable[..., Tensor], *images: Tensor, **options: Any) -> Tensor:
        is_cpu = self.device.type == "cpu"
        options["workers"] = min(torch.get_num_threads(), _MAX_WORKERS) if is_cpu else 1
        return tiled(function, *images, device=self.device, progress=self.progress, **options)

    def blend(self, pixels: Tensor, restored: Tensor) -> Tensor:
        """Apply a strength below 1 to ``restored``, in place."""
        return restored.lerp_(pixels, 1 - self.strength) if self.strength < 1 else restored

    def denoise_blind(
        self, pixels: Tensor, min_noise: float, *, wary: bool = False, compressed: bool = False
    ) -> tuple[Tensor, Report]:
        """Detect the kind of noise, and run the pretrained model for it. Fainter noise is kept."""
        image, least = as_grey(pixels), min_noise / self.boost**2
        wary = wary and self.strength <= 1
        noise = detect_noise(image, self._probe, faintest=least, wary=wary, compressed=compressed)
        if noise.kind == "none":
            return pixels, Report.unchanged("no noise found")
        model = self.model("denoise" if noise.kind == "white" else "camera")
        denoised = self._denoised(model, image, noise).expand_as(pixels)
        found = f"{noise.kind} noise{' that grows with brightness' * bool(noise.photon)} found"
        change = float(torch.dist(denoised, pixels)) / pixels.numel() ** 0.5
        if noise.is_doubtful and change > (limit := _HARMLESS_CHANGE * self.strength):
            denoised = torch.lerp(pixels, denoised, limit / change)
            found += ", or texture, so the change is limited"
        return denoised, Report(f"{found}; denoised", self.boost * noise.sigma, photon=noise.photon)

    def denoise(
        self, pixels: Tensor, model: ImageModel, sigma: float | None
    ) -> tuple[Tensor, Report]:
        """Run one model, which estimates ``sigma`` in its own way if that is None."""
        image = as_grey(pixels) if model.prefers_grey else pixels
        if not model.takes_sigma:
            denoised = self.blend(image, self.tiled(model.restore, image, overlap=model.overlap))
            return denoised.expand_as(pixels), Report("denoised")
        sigma = float(model.estimate(image)) if sigma is None else sigma
        if not sigma:
            return pixels, Report.unchanged("sigma is 0")
        denoised = self._denoised(model, image, Noise("white", sigma, sigma))
        return denoised.expand_as(pixels), Report("denoised", self.boost * sigma)

    def denoise_photons(
        self, pixels: Tensor, model: ImageModel, photon: PhotonNoise
    ) -> tuple[Tensor, Report]:
        """Run one model on the generalised Anscombe transform of the pixels."""
        image = as_grey(pixels) if model.prefers_grey else pixels
        noise = Noise.of_photons(photon, image)
        if not noise.sigma:
            return pixels, Report.unchanged("no noise found")
        denoised = self._denoised(model, image, noise).expand_as(pixels)
        return denoised, Report("photon noise removed", self.boost * noise.sigma, photon=photon)

    def _denoised(self, model: ImageModel, pixels: Tensor, noise: Noise) -> Tensor:
        level = self.boost * noise.sigma
        # A blind model ignores a raised level, so the white-noise denoiser runs after it.
        second = self.model("denoise") if model.is_blind and self.strength > 1 else None

        def denoise(tile: Tensor) -> Tensor:
            tile = _denoise_tile(model, level, tile)
            return tile if second is None else _at_sigma(second, tile, level - noise.sigma)

        if noise.photon is None:
            return self.blend(pixels, self.tiled(denoise, pixels, overlap=model.overlap))
        stabilised = with_anscombe(denoise, noise.photon, noise.sigma)
        overlap = model.overlap + ANSCOMBE_OVERLAP
        return self.blend(pixels, self.tiled(stabilised, pixels, overlap=overlap))

    @torch.no_grad()
    def _probe(self, tiles: Tensor, sigma: float) -> Tensor:
        return _at_sigma(self.model("camera"), tiles.to(self.device), sigma).to(tiles.device)


def as_grey(pixels: Tensor) -> Tensor:
    """Return one channel if all channels are equal, and otherwise all of them."""
    is_grey = all(torch.equal(pixels[:, 0], channel) for channel in pixels.unbind(1)[1:])
    return pixels[:, :1] if is_grey else pixels


def _denoise_tile(model: ImageModel, sigma: float, tile: Tensor) -> Tensor:
    if not model.is_blind and MIN_SIGMA < sigma < model.sigma_floor:
        return denoise_amplified(
            functools.partial(_at_sigma, model), tile, sigma, model.sigma_floor
        )
    return _at_sigma(model, tile, sigma)


def _at_sigma(model: ImageModel, images: Tensor, sigma: float) -> Tensor:
    # A tensor skips the check for a sigma in 255ths, which does not apply to a file's own units.
    return model.restore(images, None, images.new_full((), sigma) if model.takes_sigma else None)
