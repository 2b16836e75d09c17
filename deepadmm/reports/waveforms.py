"""Figures of a model's waveforms, and of a stretch of a recording with its events marked."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from deepadmm.recordings.events import Events
from deepadmm.recordings.model import WaveformModel
from deepadmm.recordings.recording import Recording
from deepadmm.recordings.waveforms import peak_offsets
from deepadmm.reports.figures import label, plain

_MAX_ATOMS, _ACROSS, _MAX_CHANNELS = 24, 6, 8
_KERNELS_SHOWN = 14


class Stretch(NamedTuple):
    """Part of a recording, (channels, time), and its events, whose samples count from its start."""

    name: str
    seconds: np.ndarray
    values: np.ndarray
    events: Events


def most_varied_stretch(recording: Recording, events: Events, taps: int) -> Stretch:
    """Return the first stretch that shows events of as many atoms as any does."""
    length, start = min(_KERNELS_SHOWN * taps, recording.length), 0
    if len(events.samples):
        starts = (events.samples - taps).clip(0, recording.length - length)
        own = (events.samples[events.atoms == atom] for atom in np.unique(events.atoms))
        kinds = sum(s.searchsorted(starts + length) > s.searchsorted(starts) for s in own)
        start = int(starts[np.argmax(kinds)])
    inside = events.select((events.samples >= start) & (events.samples < start + length))
    return Stretch(
        recording.name,
        recording.start_seconds + np.arange(start, start + length) / recording.rate,
        recording.read(start, start + length),
        inside._replace(samples=inside.samples - start),
    )


def waveforms_figure(model: WaveformModel) -> Figure:
    figure = Figure(figsize=(10, _height_of_atoms(model)), layout="constrained")
    _draw_atoms(figure, model, None)
    return figure


def events_figure(model: WaveformModel, counts: np.ndarray, stretch: Stretch) -> Figure:
    """Draw the atoms with their numbers of events, above the stretch."""
    shown = stretch.values[:_MAX_CHANNELS]
    heights = _height_of_atoms(model), 1.2 + min(1.3 * len(shown), 6)
    figure = Figure(figsize=(10, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_atoms(top, model, counts)
    panels = bottom.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    samples, atoms, _ = stretch.events
    for channel, (axes, values) in enumerate(zip(panels, shown, strict=True)):
        axes.plot(stretch.seconds, values, color="0.35", linewidth=0.7)
        colours = [f"C{atom}" for atom in atoms]
        axes.scatter(stretch.seconds[samples], values[samples], 22, colours, zorder=3)
        unit = model.units[channel]
        axes.set_ylabel(_channel_name(model, channel) + (f" ({label(unit)})" if unit else ""))
        axes.margins(x=0)
        axes.ticklabel_format(axis="x", useOffset=False)
    # The number tells the atoms apart where their colours do not.
    numbers = panels[0].secondary_xaxis("top")
    numbers.set_xticks(stretch.seconds[samples], map(str, atoms), fontsize="small")
    filtered = "" if model.cutoff is None else ", without its baseline"
    panels[0].set_title(f"{plain(stretch.name[-70:])}{filtered}", loc="left", fontsize="medium")
    panels[-1].set_xlabel("time (s)")
    return figure


def _height_of_atoms(model: WaveformModel) -> float:
    return 0.4 + 2 * math.ceil(min(len(model.atoms), _MAX_ATOMS) / _ACROSS)


def _draw_atoms(figure: FigureBase, model: WaveformModel, counts: np.ndarray | None) -> None:
    """Draw each atom against the time since the sample that an event reports."""
    atoms = model.atoms.numpy(force=True)[:_MAX_ATOMS]
    taps, across = atoms.shape[2], min(len(atoms), _ACROSS)
    unit, scale = ("ms", 1000) if taps < 5 * model.rate else ("s", 1)
    first: Axes | None = None
    for index, (atom, peak) in enumerate(zip(atoms, peak_offsets(atoms), strict=True)):
        axes = figure.add_subplot(math.ceil(len(atoms) / across), across, index + 1, sharey=first)
        first = first or axes
        times = scale * (np.arange(taps) - (taps - 1) // 2 - peak) / model.rate
        for channel, values in enumerate(atom[:_MAX_CHANNELS]):
            colour = f"C{index}" if not channel else str(0.2 + 0.6 * channel / len(atom))
            axes.plot(times, values, color=colour, linewidth=1, label=_channel_name(model, channel))
        events = "" if counts is None else f": {counts[index]:,} events"
        axes.set_title(f"atom {index}{events}", color=f"C{index}", fontsize="medium")
        axes.set(xlabel=f"time ({unit})", yticks=[])
    if first and atoms.shape[1] > 1:
        first.legend(fontsize="x-small", frameon=False)


def _channel_name(model: WaveformModel, channel: int) -> str:
    return label(model.channels[channel] or f"channel {channel}")
