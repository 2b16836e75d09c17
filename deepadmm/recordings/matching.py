"""Converting a recording to the channels, units, baseline and rate of a model."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from deepadmm.recordings.recording import Recording

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_UNIT = re.compile(rf"([{''.join(_PREFIXES)}]?)(V|A|Pa|T|S|N|g|m|m/s)")
_MAX_LISTED = 12


@dataclass(frozen=True)
class Format:
    """What a model expects of a recording. The fields are those of ``WaveformModel``."""

    rate: float
    channels: tuple[str, ...]
    units: tuple[str, ...]
    cutoff: float | None

    @classmethod
    def of(cls, model: Any) -> "Format":
        return cls(model.rate, model.channels, model.units, model.cutoff)

    def applied(self, recording: Recording, chosen: Sequence[str | int] | None) -> Recording:
        """Take the ``chosen`` channels, or else those of the same names, or else all of them."""
        if chosen is not None:
            recording = with_chosen_channels(recording, chosen)
        elif self._has_names_in(recording):
            recording = with_chosen_channels(recording, self.channels)
        if len(recording.channels) != len(self.channels):
            raise ValueError(
                f"{recording.name} gives the channels {listed(recording.channels)}, but "
                f"{len(self.channels)} are needed ({listed(self.channels)}). Choose them with "
                "--channels."
            )
        pairs = zip(recording.channels, self.channels, strict=True)
        if chosen is None and any(own and wanted and own != wanted for own, wanted in pairs):
            warnings.warn(
                f"{recording.name}: its channels {listed(recording.channels)} are used as "
                f"{listed(self.channels)}. To choose others, give --channels.",
                stacklevel=1,
            )
        recording = self._in_units(recording)
        if self.cutoff is not None:
            if self.cutoff > recording.rate / 4:
                raise ValueError(
                    f"{recording.name} has a rate of {recording.rate:g} Hz, which is too low for "
                    f"a high-pass filter at {self.cutoff:.3g} Hz"
                )
            recording = recording.high_passed(self.cutoff)
        if (resampled := recording.resampled(self.rate)) is not recording:
            warnings.warn(
                f"{recording.name} is resampled from {recording.rate:g} Hz to {self.rate:g} Hz.",
                stacklevel=1,
            )
        return resampled

    def _has_names_in(self, recording: Recording) -> bool:
        names = self.channels
        is_unique = all(names.count(name) == recording.channels.count(name) == 1 for name in names)
        return all(names) and is_unique

    def _in_units(self, recording: Recording) -> Recording:
        factors = []
        for own, wanted in zip(recording.units, self.units, strict=True):
            first, second = _UNIT.fullmatch(own), _UNIT.fullmatch(wanted)
            if first and second and first[2] == second[2]:
                factors.append(_PREFIXES[first[1]] / _PREFIXES[second[1]])
                continue
            factors.append(1.0)
            if own and wanted and own.casefold() != wanted.casefold():
                message = f"{recording.name}: values in {own} are used as if they were in {wanted}."
                warnings.warn(message, stacklevel=1)
        return recording.in_units(self.units, factors)


def with_chosen_channels(recording: Recording, chosen: Sequence[str | int]) -> Recording:
    """Select channels by name, or by their number from 0."""
    names, indices = recording.channels, []
    for each in chosen:
        if each and each in names:
            indices.append(names.index(each))
        elif str(each).isdecimal() and int(each) < len(names):
            indices.append(int(each))
        else:
            raise ValueError(f"{recording.name} has no channel {each!r}, only {listed(names)}")
    if not indices:
        raise ValueError("channels must list at least one channel")
    return recording.with_channels(indices)


def listed(channels: Sequence[str]) -> str:
    """Join the channels' names, with a number for each that has none."""
    names = [name or str(index) for index, name in enumerate(channels)]
    return ", ".join(names[:_MAX_LISTED] + ["..."] * (len(names) > _MAX_LISTED))
