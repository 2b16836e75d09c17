"""A denoiser for white Gaussian noise."""

from typing import Any, cast

from torch import Tensor

from deepadmm.imaging.colour import from_opponent, to_opponent
from deepadmm.imaging.models.base import ScaledModel, Sigma, checked_sigma, has_context
from deepadmm.imaging.noise.low_level import SIGMA_FLOOR
from deepadmm.imaging.padding import local_mean
from deepadmm.measurements import Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.checks import readable_now, require_finite


class Denoiser(ScaledModel):
    """Remove white Gaussian noise, by running the network on the image minus its local mean.

    A one-channel network takes an RGB image in opponent colours. If ``colour`` is a three-channel
    denoiser, RGB images go to it instead. ``encode`` always returns the codes of ``network``.
    With ``stretch``, ``deepadmm restore`` stretches an image that does not fill [0, 1] first.
    """

    stretch = False

    def __init__(
        self, network: UnrolledNetwork, colour: "Denoiser | None" = None, *, stretch: bool = False
    ) -> None:
        super().__init__(network)
        self.stretch = stretch
        if colour is not None:
            if not isinstance(colour, Denoiser) or (self.channels, colour.channels) != (1, 3):
                raise ValueError("colour must be a Denoiser of 3 channels, and network must have 1")
            self.rgb = colour

    @property
    def colour(self) -> "Denoiser | None":
        """The denoiser for RGB images, if there is one."""
        return getattr(self, "rgb", None)

    def config(self) -> dict[str, Any]:
        config = super().config() | ({} if self.colour is None else {"colour": self.colour})
        return config | ({"stretch": True} if self.stretch else {})

    def forward(self, images: Tensor, sigma: Sigma = None, *, pad: bool = True) -> Tensor:
        """Denoise at ``sigma``, a number or (batch,) in the images' units. None estimates it."""
        if self.colour is not None and self._uses_opponent(self._checked(images)):
            return cast(Tensor, self.colour(images, sigma, pad=pad))
        mean, level, detail, share = self._split(images, sigma)
        restored = self.cropped(self.network(self.padded(detail, pad)), mean, pad)
        restored = restored if share is None else detail + share * (restored - detail)
        planes = mean + level * restored
        return from_opponent(planes) if self._uses_opponent(planes) else planes

    @property
    def prefers_grey(self) -> bool:
        return self.colour is not None

    @property
    def sigma_floor(self) -> float:
        return SIGMA_FLOOR if has_context(self.network) else 0.0

    def _call_forward(self, data: Tensor, measurement: Measurement, sigma: Sigma) -> Tensor:
        return cast(Tensor, self(data, sigma))

    def predict_batch(self, batch: dict[str, Tensor], measurement: Any) -> tuple[Tensor, Tensor]:
        return self(batch["observed"], batch["sigma"], pad=not self.training), batch["clean"]

    def encode(self, images: Tensor, sigma: Sigma = None) -> tuple[Tensor, ...]:
        """Return the codes of the detail, in the images' units: (batch, maps, H, W) / stride.

        A one-channel network gives the maps of each channel in turn.
        """
        _, level, detail, _ = self._split(images, sigma)
        codes = self.network.encode(self.padded(detail, pad=False))
        return tuple(level * code.reshape(len(images), -1, *code.shape[2:]) for code in codes)

    def _split(self, images: Tensor, sigma: Sigma) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the local mean, the level, the scaled detail and the share of the change to make.

        Below the noise levels of training, the error of a ``Context`` would exceed the noise. So
        it runs at ``sigma_floor``, and its change is scaled down by the variance of the noise.
        """
        images = self._checked(images)
        if readable_now(images):
            require_finite("images", images)
        sigma = self.estimate(images) if sigma is None else sigma
        floor = self.sigma_floor
        may_be_faint = not isinstance(sigma, (int, float)) or sigma < floor
        sigma, share = checked_sigma(sigma, images), None
        if floor and may_be_faint:
            sigma, share = sigma.clamp_min(floor), (sigma / floor).clamp_max(1).square()
        level = self._level(sigma)
        planes = to_opponent(images) if self._uses_opponent(images) else images
        mean = local_mean(planes)
        return mean, level, (planes - mean) / level, share

    def _uses_opponent(self, images: Tensor) -> bool:
        return self.channels == 1 and images.shape[1] == 3
