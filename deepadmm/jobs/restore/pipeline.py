"""What ``restore`` does to pixels in about [0, 1]: which model runs, and how strongly."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.imaging import CameraDenoiser, tiled
from deepadmm.imaging.colour import from_ycbcr
from deepadmm.imaging.models import has_context, network_of
from deepadmm.imaging.noise.detection import Noise, detect_noise, with_anscombe
from deepadmm.imaging.noise.low_level import SIGMA_FLOOR, denoise_amplified
from deepadmm.io.images.jpeg import JpegFile
from deepadmm.io.models.saved import load
from deepadmm.jobs.restore.changes import describe_deblocking
from deepadmm.jobs.restore.inverse import Damage, undo
from deepadmm.measurements import Jpeg
from deepadmm.measurements.jpeg import LEVEL_SHIFT

UNCHANGED = "left as it is"
# The RMS of the faintest noise that is removed unasked. A photograph's own grain is about this
# large, and deeper samples are there to hold fainter things.
FAINTEST, FAINTEST_IF_DEEP = 2.0 / 255, 0.1 / 255
# The RMS of a change that is hard to see: with rounding, 38.5 dB.
_HARMLESS = 3.0 / 255
# Of white: float32 resolves little less.
_LEAST_SIGMA = 1e-7
# The models mirror as much again, and little reaches further.
_OVERLAP = 16
# Each holds a tile's codes, so memory grows with their number.
_MOST_WORKERS = 8


class Treated(NamedTuple):
    """``pixels`` is (1, channels, H, W). ``sigma`` is what a denoiser was told, if one ran."""

    pixels: Tensor
    done: str
    sigma: float | None = None


class Treatment:
    """Holds the models on one device.

    A ``strength`` under 1 is the share of the change that is made. One over 1 multiplies the level
    that the model is told.
    """

    def __init__(self, device: torch.device, strength: float = 1.0, progress: bool = True) -> None:
        self.device, self.strength, self.progress = device, strength, progress
        self.model: Callable[[str], Any] = functools.cache(lambda name: load(name).to(device))

    def blind(
        self, pixels: Tensor, faintest: float, *, wary: bool = False, compressed: bool = False
    ) -> Treated:
        """With the pretrained model for the noise that is found. Fainter noise is left in."""
        plain, faintest = _plain(pixels), faintest / max(self.strength, 1) ** 2
        wary = wary and self.strength <= 1
        noise = detect_noise(
            plain, self._probe, faintest=faintest, wary=wary, compressed=compressed
        )
        if noise.kind == "none":
            return Treated(pixels, f"no noise found; {UNCHANGED}")
        name = "denoise" if noise.kind == "white" else "camera"
        denoised = self._denoised(self.model(name), plain, noise).expand_as(pixels)
        found = f"{noise.kind} noise{' that grows with brightness' * bool(noise.slope)} found"
        change = float(torch.dist(denoised, pixels)) / pixels.numel() ** 0.5
        if noise.is_doubtful and change > (most := _HARMLESS * self.strength):
            denoised = torch.lerp(pixels, denoised, most / change)
            found += ", or texture, so the change is limited"
        return Treated(denoised, f"{found}; denoised", self._told(noise.sigma))

    def denoise(self, pixels: Tensor, name: str, sigma: float | None) -> Treated:
        """With the named denoiser, which estimates ``sigma`` in its own way if that is None."""
        model = self.model(name)
        is_for_colour = model.colour is not None or isinstance(model, CameraDenoiser)
        plain = _plain(pixels) if is_for_colour else pixels
        level = float(model.estimate(plain)) if sigma is None else sigma
        if not level:
            return Treated(pixels, f"sigma is 0; {UNCHANGED}")
        denoised = self._denoised(model, plain, Noise("white", level, level))
        return Treated(denoised.expand_as(pixels), "denoised", self._told(level))

    def deblock(self, pixels: Tensor, name: str, jpeg: JpegFile) -> Treated:
        """``pixels`` are the file's as any decoder gives them."""
        restored = remove_artefacts(
            self.model(name), jpeg, progress=self.progress, widen=max(self.strength, 1)
        )
        done = describe_deblocking(pixels, restored, min(self.strength, 1))
        restored = restored.lerp_(pixels, 1 - self.strength) if self.strength < 1 else restored
        return Treated(restored, done)

    def inpaint(self, pixels: Tensor, name: str, mask: Tensor) -> Treated:
        if mask.shape[2:] != pixels.shape[2:]:
            sizes = [f"{each.shape[3]}×{each.shape[2]}" for each in (mask, pixels)]
            raise ValueError(f"the mask is {sizes[0]}, and the image {sizes[1]}")
        filled = _tiled(self.model(name), pixels, mask, device=self.device, progress=self.progress)
        return Treated(filled, "missing pixels filled in")

    def undo(
        self, pixels: Tensor, name: str, damage: Damage, sigma: float | None, least: float = 0.0
    ) -> Treated:
        """An estimate of ``sigma`` is raised to ``least``."""
        in_tiles = functools.partial(_tiled, device=self.device, progress=self.progress)
        plain = pixels if damage.mask is not None else _plain(pixels)
        restored, level = undo(self.model(name), plain, damage, sigma, in_tiles, least)
        return Treated(restored.expand(*pixels.shape[:2], -1, -1), damage.undone, level or None)

    def _denoised(self, model: nn.Module, pixels: Tensor, noise: Noise) -> Tensor:
        level = self._told(noise.sigma)
        denoise = with_anscombe(_at_level(model, level), noise)
        if isinstance(model, CameraDenoiser) and self.strength > 1:
            # It judges the noise for itself, whatever it is told, so another model follows.
            denoise = _followed(denoise, self.model("denoise"), level - noise.sigma)
        denoised = _tiled(
            denoise, pixels, overlap=_OVERLAP, device=self.device, progress=self.progress
        )
        return denoised.lerp_(pixels, 1 - self.strength) if self.strength < 1 else denoised

    @torch.no_grad()
    def _probe(self, tiles: Tensor, level: float) -> Tensor:
        on_device = tiles.to(self.device)
        denoised: Tensor = self.model("camera")(on_device, on_device.new_tensor(level))
        return denoised.to(tiles.device)

    def _told(self, sigma: float) -> float:
        return sigma * max(self.strength, 1)


def _tiled(
    function: Callable[..., Tensor], *images: Tensor, device: torch.device, **options: Any
) -> Tensor:
    workers = min(torch.get_num_threads(), _MOST_WORKERS) if device.type == "cpu" else 1
    return tiled(function, *images, device=device, workers=workers, **options)


def _at_level(model: nn.Module, sigma: float) -> Callable[[Tensor], Tensor]:
    is_white = not isinstance(model, CameraDenoiser)
    if is_white and _LEAST_SIGMA < sigma < SIGMA_FLOOR and has_context(network_of(model)):
        return lambda tile: denoise_amplified(model, tile, sigma)
    return lambda tile: model(tile, tile.new_tensor(sigma))


def _followed(
    first: Callable[[Tensor], Tensor], denoiser: nn.Module, sigma: float
) -> Callable[[Tensor], Tensor]:
    return lambda tile: denoiser(first(tile), tile.new_tensor(sigma))


def _plain(pixels: Tensor) -> Tensor:
    """One channel, of a grey image that is stored as RGB."""
    is_grey = all(torch.equal(pixels[:, 0], channel) for channel in pixels.unbind(1)[1:])
    return pixels[:, :1] if is_grey else pixels


def remove_artefacts(
    model: nn.Module, jpeg: JpegFile, *, progress: bool = False, widen: float = 1.0
) -> Tensor:
    """Grey or RGB (1, channels, H, W). Each component is restored at its own resolution.

    ``widen`` multiplies the quantisation steps, which lets the result move further.
    """
    planes, device = [], next(model.parameters()).device
    for component in jpeg.components:
        table = widen * torch.from_numpy(component.table)
        coefficients = torch.from_numpy(component.coefficients)[None, None]
        restore = functools.partial(_restore_blocks, model, table)
        plane = _tiled(restore, coefficients, overlap=_OVERLAP, device=device, progress=progress)
        if component.subsampling != (1, 1):
            plane = F.interpolate(plane, scale_factor=component.subsampling, mode="bilinear")
        planes.append(plane[..., : jpeg.height, : jpeg.width])
    pixels = planes[0] if len(planes) == 1 else from_ycbcr(*planes)
    return torch.from_numpy(jpeg.orient(pixels.numpy()))


def _restore_blocks(model: nn.Module, table: Tensor, coefficients: Tensor) -> Tensor:
    restored: Tensor = model(Jpeg(table).adjoint(coefficients) / 255 + LEVEL_SHIFT, table)
    return restored
