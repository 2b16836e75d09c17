"""Strided circular convolutions of a signal with many channels, as in a deep layer.

Such a signal is as large as a code, so packing and unpacking it would cost more than the
convolution. To avoid copies, it stays channels-last in both the forward and the backward pass.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.dictionaries.filters.convolution import channels_last, correlate


class WideConvolution:
    """A convolution with ``filters`` (filters, channels, *kernel), centred on tap ``origin``.

    ``phases`` holds the packed filters. Signals are unpacked, and no smaller than the kernel.
    """

    def __init__(
        self, filters: Tensor, phases: Tensor, stride: Sequence[int], origin: Sequence[int]
    ) -> None:
        self.stride, self.origin = list(stride), list(origin)
        self.kernel, self.phase_kernel = filters.shape[2:], phases.shape[2:]
        self._analysis = channels_last(filters.conj())
        by_phase = phases.unflatten(1, (filters.shape[1], -1)).transpose(1, 2).flatten(1, 2)
        self._synthesis = channels_last(by_phase.transpose(0, 1).flip(list(range(2, phases.ndim))))

    def analyse(self, signal: Tensor) -> Tensor:
        axes = zip(self.kernel, self.stride, self.origin, strict=True)
        margins = [(origin, max(taps - step - origin, 0)) for taps, step, origin in axes]
        return correlate(
            circular_pad(signal, margins), self._analysis, [0] * len(margins), self.stride
        )

    def synthesise(self, code: Tensor) -> Tensor:
        # The code is shifted by the origin's whole strides, and the signal by the remainder.
        shifts = [divmod(at, step) for at, step in zip(self.origin, self.stride, strict=True)]
        axes = zip(self.phase_kernel, shifts, strict=True)
        margins = [(taps - 1 - whole, whole) for taps, (whole, _) in axes]
        phases = correlate(circular_pad(code, margins), self._synthesis, [0] * len(margins))
        signal = phases.to(code.dtype).movedim(1, -1).unflatten(-1, (*self.stride, -1))
        count = len(shifts)
        order = [axis + offset for axis in range(1, count + 1) for offset in (0, count)]
        size = [length * step for length, step in zip(code.shape[2:], self.stride, strict=True)]
        signal = signal.permute(0, *order, -1).reshape(code.shape[0], *size, -1)
        for axis, (_, rest) in enumerate(shifts, start=1):
            signal = signal.roll(-rest, axis) if rest else signal
        return signal.movedim(-1, 1)


def circular_pad(values: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad each axis by (before, after). A split avoids the zero-filled gradient of a slice."""
    values = values.movedim(1, -1)
    for axis, (before, after) in enumerate(margins, start=1):
        if before or after:
            head, middle, tail = values.split(
                [after, values.shape[axis] - after - before, before], axis
            )
            values = torch.cat([tail, head, middle, tail, head], axis)
    return values.movedim(-1, 1)
