"""The table of the events in recordings."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from deepadmm.io.atomic import PathLike, check_output
from deepadmm.io.models.saved import load
from deepadmm.io.recordings.sources import ReadOptions, Recordings
from deepadmm.recordings.detection import Detector
from deepadmm.recordings.matching import Format
from deepadmm.recordings.model import WaveformModel
from deepadmm.reports.figures import check_figure_name, save_figure
from deepadmm.reports.waveforms import Stretch, events_figure, most_varied_stretch
from deepadmm.utils.checks import positive_number


class Found(NamedTuple):
    """The events, each atom's number of them, and the stretch to draw."""

    table: pd.DataFrame
    counts: np.ndarray
    stretch: Stretch


def find_events(
    recordings: Any,
    model: WaveformModel | PathLike,
    *,
    rate: float | None = None,
    axes: str | None = None,
    channels: Sequence[str | int] | None = None,
    min_amplitude: float | None = None,
    figure: PathLike | None = None,
) -> pd.DataFrame:
    """Return a row for each event, as ``deepadmm encode --events`` writes them.

    The columns are ``sample``, ``seconds``, ``atom`` and ``amplitude``. A folder, or a list of
    several recordings, adds the first column ``file``. The model's baseline filter is applied,
    and a recording at another rate is resampled.

    Args:
        recordings, rate, axes: As in ``learn_waveforms``.
        model: A ``WaveformModel``, or its file. It runs on its own device.
        channels: The channels to use as the model's. None takes those of the same names.
        min_amplitude: The height of the smallest event. None uses ``model.min_amplitudes``.
        figure: A file in which to draw the atoms and a stretch of the marked recording.
    """
    loaded = load(model) if isinstance(model, (str, os.PathLike)) else model
    if not isinstance(loaded, WaveformModel):
        raise ValueError(
            f"model must be a WaveformModel, got a {type(loaded).__name__}. To use a network of "
            "1-D filters, pass WaveformModel(network, rate)."
        )
    if min_amplitude is not None:
        positive_number("min_amplitude", min_amplitude)
    if figure is not None:
        check_figure_name(figure)
        check_output(figure, force=True)
    sources = Recordings(recordings, ReadOptions(rate, axes))
    found = detect(sources, Detector(loaded, min_amplitude), channels)
    if figure is not None:
        save_figure(figure, events_figure(loaded, found.counts, found.stretch))
    return found.table


def detect(sources: Recordings, detector: Detector, chosen: Sequence[str | int] | None) -> Found:
    count, _, taps = detector.model.atoms.shape
    tables, shown = [], None
    for own in sources:
        recording = Format.of(detector.model).applied(own, chosen)
        with tqdm(
            desc=own.name, total=recording.length, unit_scale=True, leave=False, disable=None
        ) as bar:
            events = detector.events(recording, bar.update)
        stretch = most_varied_stretch(recording, events, taps)
        if shown is None or len(set(stretch.events.atoms)) > len(set(shown.events.atoms)):
            shown = stretch
        samples = np.rint(events.samples * (own.rate / recording.rate)).astype(int)
        samples = samples.clip(max=own.length - 1)
        decimals = max(math.ceil(math.log10(own.rate)), 0) + 3
        columns = {
            "sample": samples,
            "seconds": (own.start_seconds + samples / own.rate).round(decimals),
            "atom": events.atoms,
            "amplitude": events.amplitudes.astype(np.float32),
        }
        tables.append(pd.DataFrame({"file": own.name} | columns))
    assert shown is not None
    table = pd.concat(tables, ignore_index=True)
    counts = np.bincount(table["atom"], minlength=count)
    return Found(table if sources.are_several else table.drop(columns="file"), counts, shown)
