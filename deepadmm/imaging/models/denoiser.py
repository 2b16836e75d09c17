"""A denoiser for white Gaussian noise."""

from typing import Any

from torch import Tensor

from deepadmm.imaging.colour import from_opponent, to_opponent
from deepadmm.imaging.models.base import LevelledModel, checked_sigma, has_context
from deepadmm.imaging.noise.low_level import SIGMA_FLOOR
from deepadmm.imaging.noise.white import estimate_sigma
from deepadmm.imaging.padding import local_mean
from deepadmm.network import ADMMNet
from deepadmm.utils.checks import readable_now, require_finite


class Denoiser(LevelledModel):
    """Removes white Gaussian noise.

    A one-channel network sees RGB in opponent colours, unless ``colour`` is a denoiser of three
    channels, which then serves RGB. ``encode`` always gives the codes of ``network``.
    """

    def __init__(self, network: ADMMNet, colour: "Denoiser | None" = None) -> None:
        super().__init__(network)
        if colour is not None:
            if not isinstance(colour, Denoiser) or (self.channels, colour.channels) != (1, 3):
                raise ValueError("colour must be a Denoiser of 3 channels, beside a network of 1")
            self.rgb = colour

    @property
    def colour(self) -> "Denoiser | None":
        """A pickle of the first release has no such attribute."""
        return getattr(self, "rgb", None)

    def config(self) -> dict[str, Any]:
        return super().config() | ({} if self.colour is None else {"colour": self.colour})

    def forward(
        self, images: Tensor, sigma: float | Tensor | None = None, *, pad: bool = True
    ) -> Tensor:
        """``sigma`` is a number or (batch,), in the images' units. If None, it is estimated."""
        if self.colour is not None and self._rotates(self._checked(images)):
            denoised: Tensor = self.colour(images, sigma, pad=pad)
            return denoised
        mean, level, detail, share = self._split(images, sigma)
        restored = self._cropped(self.network(self._padded(detail, pad)), mean, pad)
        planes = mean + level * (
            restored if share is None else detail + share * (restored - detail)
        )
        return from_opponent(planes) if self._rotates(planes) else planes

    def encode(self, images: Tensor, sigma: float | Tensor | None = None) -> tuple[Tensor, ...]:
        """The codes of the images' detail, in the images' units: (batch, maps, H, W) / stride.

        A one-channel network gives the maps of each channel in turn.
        """
        _, level, detail, _ = self._split(images, sigma)
        codes = self.network.encode(self._padded(detail, pad=False))
        return tuple(level * code.reshape(len(images), -1, *code.shape[2:]) for code in codes)

    def estimate(self, images: Tensor) -> Tensor:
        """The ``sigma`` (batch,) that stands in for None."""
        return estimate_sigma(images)

    def _split(
        self, images: Tensor, sigma: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The local mean, the level, the detail in its units, and the share of the change to make.

        Under fainter noise than any it has seen, a ``Context`` would err by more than the noise.
        So it runs at a least level, and its change fades with the noise's variance.
        """
        images = self._checked(images)
        if readable_now(images):
            require_finite("images", images)
        sigma = self.estimate(images) if sigma is None else sigma
        sigma, share = checked_sigma(sigma, images), None
        if has_context(self.network):
            sigma, share = sigma.clamp_min(SIGMA_FLOOR), (sigma / SIGMA_FLOOR).clamp_max(1).square()
        level = self._level(sigma)
        planes = to_opponent(images) if self._rotates(images) else images
        mean = local_mean(planes)
        return mean, level, (planes - mean) / level, share

    def _rotates(self, images: Tensor) -> bool:
        return self.channels == 1 and images.shape[1] == 3
