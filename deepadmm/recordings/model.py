"""The waveforms of a recording, with what is needed to apply them to another one."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from deepadmm.dictionaries import ConvDictionary
from deepadmm.measurements import Mask
from deepadmm.network import ADMMNet
from deepadmm.network.tying import HoldsStages
from deepadmm.recordings.baseline import without_baseline
from deepadmm.utils.checks import positive_number


class WaveformModel(HoldsStages):
    """An ``ADMMNet`` with one layer of 1-D filters, for recordings at ``rate`` samples a second.

    ``learn_waveforms`` returns one, and ``find_events`` applies it. Calling it, or ``encode``,
    removes the baseline and runs the network's iterations. Signals are (batch, channels, time), at
    the model's rate, with NaN in gaps.

    Args:
        network: The network, with a stride of 1.
        rate: The sampling rate, in hertz.
        channels, units: Each channel's name and unit, or an empty string if it is unknown.
        cutoff: The cutoff of the high-pass filter, in hertz. None leaves the baseline in place.

    Attributes:
        min_amplitudes: The height of the smallest event that each atom reports, (atoms,).
    """

    min_amplitudes: Tensor

    def __init__(
        self,
        network: ADMMNet,
        rate: float,
        *,
        channels: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        cutoff: float | None = None,
    ) -> None:
        super().__init__()
        first, *others = network.dictionaries if isinstance(network, ADMMNet) else [None]
        if others or not isinstance(first, ConvDictionary) or first.stride != (1,):
            raise ValueError(
                "a recording needs an ADMMNet with one layer of 1-D filters, at a stride of 1"
            )
        if first.atoms().is_complex():
            raise ValueError("a recording needs real filters, and these are complex")
        self.network, self.rate = network, positive_number("rate", rate)
        self.channels = _labels("channels", channels, first.channels)
        self.units = _labels("units", units, first.channels)
        self.cutoff = None if cutoff is None else checked_cutoff(cutoff, self.rate)
        self.register_buffer("min_amplitudes", first.atoms().new_zeros(first.filters))

    @property
    def atoms(self) -> Tensor:
        """The waveforms, (atoms, channels, taps)."""
        return self.network.dictionaries[0].atoms()

    def remove_baseline(self, signal: Tensor) -> Tensor:
        """Apply the model's high-pass filter, if it has one, along the last axis."""
        return signal if self.cutoff is None else without_baseline(signal, self.cutoff / self.rate)

    def forward(self, signal: Tensor) -> Tensor:
        """Return the network's estimate of the signal without its baseline."""
        return self.network(*self._inputs(signal))

    def encode(self, signal: Tensor) -> Tensor:
        """Return the code (batch, atoms, time) of the signal without its baseline."""
        return self.network.encode(*self._inputs(signal))[0]

    def config(self) -> dict[str, Any]:
        names = "network", "rate", "channels", "units", "cutoff"
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in self.config().items() if k != "network")

    def _inputs(self, signal: Tensor) -> tuple[Tensor, Mask | None]:
        signal = self.remove_baseline(signal)
        known = ~signal.isnan()
        return signal, None if known.all() else Mask(known)


def checked_cutoff(cutoff: float, rate: float) -> float:
    if positive_number("cutoff", cutoff) > rate / 4:
        raise ValueError(f"the cutoff, {cutoff:g} Hz, must be at most a quarter of {rate:g} Hz")
    return float(cutoff)


def _labels(name: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    labels = ("",) * count if given is None else tuple(given)
    if (
        isinstance(given, str)
        or len(labels) != count
        or not all(isinstance(x, str) for x in labels)
    ):
        raise ValueError(f"{name} must list a string for each of {count} channels, got {given!r}")
    return labels
