"""The ``encode`` command for recordings. It writes their events, or the codes of one."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from deepadmm.io.array_streams import write_rows, write_sparse_rows
from deepadmm.io.array_writing import check_array_output
from deepadmm.io.atomic import check_output
from deepadmm.io.recordings.formats import has_own_format
from deepadmm.io.recordings.sources import ReadOptions, Recordings
from deepadmm.io.tables.frames import write_table
from deepadmm.jobs.encode import EncodeOptions, Written, classical_network, read_dictionary
from deepadmm.jobs.recordings.events import detect
from deepadmm.recordings.coding import TOL
from deepadmm.recordings.detection import Detector
from deepadmm.recordings.matching import Format
from deepadmm.recordings.model import WaveformModel
from deepadmm.reports.figures import check_figure_name, save_figure
from deepadmm.reports.waveforms import events_figure
from deepadmm.utils.checks import usable_device


class RecordingOptions(NamedTuple):
    """The command's flags for recordings."""

    more: Sequence[Path]
    rate: float | None
    axes: str | None
    channels: Sequence[str] | None
    min_amplitude: float | None


class RecordingJob:
    """``model`` is what --model names, or None with --dictionary."""

    def __init__(self, model: Any, options: EncodeOptions, own: RecordingOptions) -> None:
        given = {"weights": options.weights, "smooth": options.smooth, "sigma": options.sigma}
        flags = [name for name, value in given.items() if value] + list(options.measured.flags)
        if flags := flags + ["iterations"] * (options.iterations is not None):
            raise ValueError(f"--{flags[0]} does not apply to a recording")
        self.options, self.own = options, own
        reading = ReadOptions(own.rate, own.axes, options.key)
        self.sources = Recordings([options.signals, *own.more], reading)
        self._check_output(options.output, force=options.force)
        if not isinstance(model, WaveformModel):
            model = self._for_first_recording(model)
        model = model.to(usable_device("--device", options.device))
        tol = TOL if options.tol is None else options.tol
        self.detector = Detector(model, own.min_amplitude, tol, options.max_iterations)

    def write_events(self, figure: Path) -> np.ndarray:
        """Write the table and the figure, and return each atom's number of events."""
        output = self.options.output
        if output.suffix.lower() not in (".csv", ".tsv"):
            raise ValueError(f"{output}: events are written as .csv or .tsv")
        check_figure_name(figure)
        self._check_output(figure, force=self.options.force)
        found = detect(self.sources, self.detector, self.own.channels)
        write_table(output, found.table)
        save_figure(figure, events_figure(self.detector.model, found.counts, found.stretch))
        return found.counts

    def write_codes(self) -> Written:
        """Write (time, atoms) at the model's rate, a block at a time."""
        if len(self.sources.items) > 1:
            raise ValueError(
                "codes are written for one recording at a time; did you mean --events?"
            )
        options, model, nonzeros = self.options, self.detector.model, 0
        check_array_output(options.output, sparse=options.sparse)
        recording = Format.of(model).applied(next(iter(self.sources)), self.own.channels)
        shape = recording.length, len(model.atoms)
        dtype = np.dtype(np.float64 if model.atoms.dtype == torch.double else np.float32)

        def rows() -> Iterator[np.ndarray]:
            nonlocal nonzeros
            for _, code in self.detector.blocks(recording):
                nonzeros += int(np.count_nonzero(code))
                yield code.T

        if options.sparse:
            write_sparse_rows(options.output, "codes", map(csr_array, rows()), shape, dtype)
        else:
            write_rows(options.output, "codes", rows(), shape, dtype)
        return Written("codes", shape, nonzeros / (shape[0] * shape[1]))

    def _check_output(self, path: Path, *, force: bool) -> None:
        """Refuse to replace a recording, even with --force, or to add one to a folder of them."""
        options = self.options
        if path.exists() and any(map(path.samefile, filter(Path.exists, self.sources.paths))):
            raise ValueError(f"{path} is one of the recordings; choose another output")
        check_output(path, inputs=[options.dictionary or options.model], force=force)
        folders = [each for each in (options.signals, *self.own.more) if each.is_dir()]
        for folder in folders if path == options.output else ():
            is_inside = path.resolve().is_relative_to(folder.resolve())
            if is_inside and not all(map(has_own_format, self.sources.items)):
                raise ValueError(
                    f"{path} is inside {folder}, where it would be read as a recording; choose "
                    "another folder"
                )

    def _for_first_recording(self, network: Any) -> WaveformModel:
        """Give a plain network the rate of the first recording."""
        if network is None:
            network = classical_network(read_dictionary(self.options), self.options)
        return WaveformModel(network, next(iter(self.sources)).rate)
