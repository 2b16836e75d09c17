"""Photographs from a blur, a mask or a smaller picture."""

import torch
from torch import Tensor, nn

from deepadmm.dictionaries.smooth import low_pass
from deepadmm.imaging.colour import from_opponent, to_opponent
from deepadmm.imaging.holes import depths, filled
from deepadmm.imaging.models.base import checked_sigma
from deepadmm.imaging.models.measured import Coordinates, MeasuredModel, Restored
from deepadmm.imaging.models.schedule import Schedule
from deepadmm.imaging.noise.detection import white_noise_bound
from deepadmm.layers.state import Observation
from deepadmm.measurements import Blur, Downsample, Mask, Measurement
from deepadmm.network import ADMMNet
from deepadmm.network.start import observe

_KINDS = {Blur: "blur", Mask: "mask", Downsample: "downsample"}
# A frequency counts as kept where a blur leaves more than this of its energy.
_FAINT_RESPONSE = 0.002
_USUALLY_KEPT, _USUAL_SCALE = 0.4, 2.5
_FIRST_LEVELS = 20 / 255, 4 / 255
# Rounding to 8 bits leaves the first. A sharp picture's texture can read as the second.
_ROUNDING, _TEXTURE = 0.3 / 255, 3 / 255
# A reduction also blurs if it keeps less than this of some frequency's energy, as a Gaussian does
# that is wider than about 0.64 times the scale.
_BLURRED = 1e-3
# Such a kernel reaches far beyond the frame, and less noise than this makes the borders ripple.
_BORDER_ERROR = 1.5 / 255
# γ of the smoothing that goes around the network. Training crops are too small to teach it long
# waves, which would then make holes and borders drift.
_COARSE = 15.0
# In pixels, between a picture's opposite edges: the least that a real blur leaves in training.
_LEAST_GAP = 6


class Reconstructor(MeasuredModel):
    """Undoes a ``Blur``, a ``Mask`` or a ``Downsample`` of (batch, channels, H, W) in [0, 1].

    A one-channel network sees RGB in opponent colours. The measurement's own weight is not used:
    the model has learned one for each iteration, which follows ``sigma``.
    """

    def __init__(self, network: ADMMNet) -> None:
        super().__init__(network)
        self.schedules = nn.ModuleDict(
            {kind: Schedule(network, _FIRST_LEVELS) for kind in _KINDS.values()}
        )

    def forward(
        self,
        data: Tensor,
        measurement: Measurement,
        sigma: float | Tensor | None = None,
        *,
        pad: bool = True,
    ) -> Tensor:
        """z₀, which a valid blur or a downsampling makes larger than ``data``.

        ``sigma`` is the data's noise: a number or (batch,). If None, it is estimated.
        """
        return self._restore(data, measurement, sigma, pad).signal

    def encode(
        self, data: Tensor, measurement: Measurement, sigma: float | Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """The codes of z₀'s detail, in its units. Those of each channel come in turn."""
        _, codes, level = self._restore(data, measurement, sigma, pad=False)
        return tuple((level * code).reshape(len(data), -1, *code.shape[2:]) for code in codes)

    def estimate(self, data: Tensor, measurement: Measurement) -> Tensor:
        """The ``sigma`` (batch,) that stands in for None. Under a mask it is zero."""
        if isinstance(measurement, Mask):
            return data.new_zeros(len(data))
        levels, verdicts = zip(*(white_noise_bound(image[None]) for image in data), strict=True)
        sigma = data.new_tensor(levels)
        if isinstance(measurement, Blur):
            return sigma.clamp_min(_ROUNDING)
        evident = sigma * (sigma > _TEXTURE) * data.new_tensor(verdicts)
        # Undoing a wide kernel amplifies even rounding, and it has left no texture to mistake.
        is_blurred = _weakest_response(measurement, data) < _BLURRED
        return torch.where(is_blurred, sigma.clamp_min(_BORDER_ERROR), evident)

    def _restore(
        self, data: Tensor, measurement: Measurement, sigma: float | Tensor | None, pad: bool
    ) -> Restored:
        schedule = self.schedules[_kind_of(measurement)]
        atoms = self.network.dictionaries[0].atoms()
        observation = observe(self._checked(data), measurement, atoms)
        data, placed, _ = observation
        assert placed is not None
        if isinstance(placed, Mask):
            start, observation = _anchored(data, placed, atoms)
        else:
            start = placed.starting_signal(data, atoms)
        sigma = self.estimate(data, placed) if sigma is None else sigma
        noise = checked_sigma(sigma, data).flatten().expand(len(data))
        pad = pad and not _has_own_border(placed, data, start)
        rotates = self.channels == 1 and data.shape[1] == 3

        def as_planes(signal: Tensor) -> Tensor:
            return self._padded(to_opponent(signal) if rotates else signal, pad)

        coarse = low_pass(as_planes(start), _COARSE, 2)

        def leave(planes: Tensor) -> Tensor:
            planes = self._cropped(planes + coarse, start, pad)
            return from_opponent(planes) if rotates else planes

        coordinates = Coordinates(lambda signal: as_planes(signal) - coarse, leave)
        steps = schedule(_ease(placed, data, start))
        restored = self._iterate(steps, observation, start, coordinates, noise, lambda _: noise)
        if not isinstance(placed, Mask):
            return restored
        is_exact = placed.mask & (noise == 0)[:, None, None, None]
        return restored._replace(signal=torch.where(is_exact, data, restored.signal))


def _kind_of(measurement: Measurement) -> str:
    for kind, name in _KINDS.items():
        if isinstance(measurement, kind):
            return name
    raise ValueError(
        f"measurement must be a Blur, a Mask or a Downsample, got a {type(measurement).__name__}"
    )


def _weakest_response(measurement: Measurement, data: Tensor) -> Tensor:
    """The least eigenvalue of ``WWᴴ`` over its greatest, for a W that is circular: (batch,)."""
    impulse = torch.zeros_like(data)
    impulse[..., 0, 0] = 1
    energy = torch.fft.rfft2(measurement(measurement.adjoint(impulse))).abs().flatten(1)
    share: Tensor = energy.amin(1) / energy.amax(1)
    return share


def _has_own_border(measurement: Measurement, data: Tensor, signal: Tensor) -> bool:
    """Whether padding adds nothing: the blur wraps around, or leaves z₀ a margin to wrap in."""
    if not isinstance(measurement, Blur):
        return False
    gaps = (whole - seen for whole, seen in zip(signal.shape[2:], data.shape[2:], strict=True))
    return measurement.border == "circular" or min(gaps) >= _LEAST_GAP


def _ease(measurement: Measurement, data: Tensor, signal: Tensor) -> Tensor:
    """The logarithm of the share of frequencies that are kept, over the usual share: (batch,).

    A mask's is zero, since its share would differ from tile to tile.
    """
    one = signal.new_ones(len(signal))
    if isinstance(measurement, Downsample):
        return (_USUAL_SCALE**2 * data.numel() / signal.numel() * one).log()
    if not isinstance(measurement, Blur):
        return 0 * one
    energy = measurement.energy(signal)
    kept = (energy / (energy + _FAINT_RESPONSE)).expand(signal.shape).mean((1, 2, 3))
    return (kept / _USUALLY_KEPT).log()


def _anchored(data: Tensor, mask: Mask, atoms: Tensor) -> tuple[Tensor, Observation]:
    """A smooth guess, and the data with that guess counted as known in the depths of holes."""
    known = mask(torch.ones_like(data))
    if not torch.compiler.is_compiling() and data.is_cpu and not known.sum((2, 3)).all():
        raise ValueError(
            "the mask leaves nothing known of an image: it is true at the known pixels"
        )
    guess = filled(data, known)
    return guess, observe(guess, Mask((known > 0) | depths(known)), atoms)
