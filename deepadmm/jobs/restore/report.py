"""The line that ``restore`` prints. The change is measured, so that no claim is too strong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from deepadmm.imaging.noise.photon import PhotonNoise
from deepadmm.jobs.restore.photons import PhotonFlags

_NEGLIGIBLE = "changed next to nothing"
_EARLIER_COMPRESSION = (
    ", and most of the block grid remains: the image was probably compressed more strongly before "
    "it was last saved"
)
# These are RMS changes in 255ths. Decoders differ by about 0.5 in their rounding alone.
_MIN_CHANGE, _CLEAR_CHANGE = 1.0, 2.0
# A block grid with less contrast than the first value is not measurable. The model removes most of
# the last compression's grid, so a share above the second value points to an earlier compression.
_MIN_GRID, _MAX_GRID_LEFT = 0.1, 0.55
_BLOCK = 8
# In 255ths: larger differences between neighbours are edges, and smaller ones are rounding.
_LARGEST_STEP, _SMALLEST_STEP = 4.0, 0.05
_ROWS_AT_ONCE = 256


class Report(NamedTuple):
    """What was done to an image, with any noise level or photon noise that a model was given."""

    text: str
    sigma: float | None = None
    is_unchanged: bool = False
    says_negligible: bool = False
    photon: PhotonNoise | None = None

    @classmethod
    def unchanged(cls, reason: str = "") -> "Report":
        return cls(f"{reason}; " * bool(reason) + "left as it is", is_unchanged=True)

    def after(self, earlier: "Report") -> "Report":
        """Join this report to the report of an earlier step."""
        text = f"{earlier.text}; {self.text}"
        return self._replace(text=text, says_negligible=earlier.says_negligible)

    def in_units(self, black: float, span: float) -> "Report":
        """Express the photon noise in the units ``black + span · value``."""
        return self._replace(photon=self.photon and self.photon.denormalised(black, span))

    def qualified(self, is_negligible: bool) -> "Report":
        """Say that the change is negligible, if it is and the text does not say so yet."""
        if not is_negligible or self.is_unchanged or self.says_negligible:
            return self
        return self._replace(text=f"this {_NEGLIGIBLE}: {self.text}", says_negligible=True)


def noise_levels(reports: Sequence[Report], white: float, is_estimated: bool) -> str:
    """Give the range of the reports' noise levels, which are shares of ``white``."""
    sigmas = [report.sigma for report in reports if report.sigma is not None]
    if not sigmas:
        return ""
    text = f" at sigma {_span(sigmas, '.1f' if min(sigmas) > 1 / 255 else '.2g', 255)}"
    text += " (estimated)" * is_estimated
    return text + f", or {_span(sigmas, '.3g', white)} in the file's units" * (
        white not in (1, 255)
    )


def photon_parameters(noises: Sequence[PhotonNoise], given: PhotonFlags) -> str:
    """Give the range of each parameter, and say which were estimated."""
    if not noises:
        return ""
    gains, offsets, read_noises = zip(*noises, strict=True)
    parts = [
        f"{name} {_span(values, '.4g')}" + " (given)" * (flag is not None)
        for name, values, flag in zip(("gain", "offset"), (gains, offsets), given, strict=True)
    ]
    parts += [f"read noise {_span(read_noises, '.3g')}"] * any(read_noises)
    return f"; {', '.join(parts)}"


def _span(values: Sequence[float], form: str, unit: float = 1.0) -> str:
    return " to ".join(dict.fromkeys(f"{unit * end(values):{form}}" for end in (min, max)))


def deblocking_report(decoded: Tensor, restored: Tensor, share: float) -> Report:
    """Describe the effect on a JPEG of ``share`` of the change from ``decoded`` to ``restored``."""
    restored = restored.clamp(0, 1)
    change = 255 * share * float(restored.dist(decoded)) / decoded.numel() ** 0.5
    amount = f"an RMS change of {change:.1f}/255"
    before = _grid_contrast(decoded)
    grid_remains = before > _MIN_GRID and _grid_contrast(restored) > _MAX_GRID_LEFT * before
    if change < _MIN_CHANGE:
        claim = f"the JPEG model {_NEGLIGIBLE} ({amount})"
    elif change < _CLEAR_CHANGE or grid_remains:
        claim = f"JPEG artefacts slightly reduced ({amount})"
    else:
        claim = "JPEG artefacts removed" if share == 1 else "JPEG artefacts reduced"
    return Report(claim + _EARLIER_COMPRESSION * grid_remains, says_negligible=change < _MIN_CHANGE)


def is_negligible(before: np.ndarray, after: np.ndarray, white: float | None = None) -> bool:
    """Return True if the arrays (channels, H, W) differ by little more than rounding.

    For floats that will be stored as integers, ``white`` is the integer that 1 becomes.
    """
    if before.shape != after.shape:
        return False
    if white is None and before.dtype.kind == "f":
        return np.array_equal(before, after, equal_nan=True)
    moved = 0
    for top in range(0, before.shape[1], _ROWS_AT_ONCE):
        old, new = (each[:, top : top + _ROWS_AT_ONCE].astype(float) for each in (before, after))
        steps = abs(new - old) if white is None else (white * abs(new.clip(0, 1) - old)).round()
        if steps.max() > 1:
            return False
        moved += int(np.count_nonzero(steps))
    return bool(10 * moved < before.size)


def _grid_contrast(pixels: Tensor) -> float:
    """Return the share by which neighbours differ more at every eighth row and column."""
    brightness, excesses = (255 * pixels[0]).round_().mean(0), []
    if min(brightness.shape) <= 4 * _BLOCK:
        return 0.0
    for plane in (brightness, brightness.T):
        steps = plane.diff(dim=0).abs_().clamp_(max=_LARGEST_STEP).mean(1) + _SMALLEST_STEP
        by_phase = steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(0)
        excesses.append(float(by_phase.max() / by_phase.median()) - 1)
    return min(excesses)
