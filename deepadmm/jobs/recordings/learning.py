"""Learning the waveforms of recordings, for the command and for Python."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.signals import Chunks
from deepadmm.io.recordings.sources import ReadOptions, Recordings
from deepadmm.jobs.learn_signals import Signals
from deepadmm.network import ADMMNet
from deepadmm.recordings.learning import WaveformLearning
from deepadmm.recordings.matching import listed
from deepadmm.recordings.model import WaveformModel
from deepadmm.reports.waveforms import waveforms_figure
from deepadmm.utils.checks import positive_integer, positive_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RecordingSignals(Signals):
    """``options`` are the keyword arguments of ``WaveformLearning``."""

    def __init__(self, recordings: Recordings, shape: tuple[int, int], **options: Any) -> None:
        self.recordings, self.shape, self.options = recordings, shape, options

    def paths(self, figure: Path | None) -> list[Path]:
        return self.recordings.paths

    def prepare(self, estimator: DictionaryLearning) -> Chunks:
        self._learning = WaveformLearning(self.recordings, estimator, self.shape, **self.options)
        return Chunks([self._learning.signals])

    def model(self, network: ADMMNet) -> WaveformModel:
        self._model, self._finished = self._learning.model(network)
        return self._model

    def figure(self, estimator: DictionaryLearning) -> "Figure":
        return waveforms_figure(self._model)

    def summary(self, estimator: DictionaryLearning) -> list[str]:
        model, (count, _, taps) = self._model, self._model.atoms.shape
        parts = [
            f"{count} atom{'s' * (count > 1)} of {taps} samples at {model.rate:g} Hz",
            f"channels ({listed(model.channels)})",
            "no high-pass" if model.cutoff is None else f"high-pass at {model.cutoff:.3g} Hz",
            f"threshold {estimator.alpha_:.4g}",
        ]
        return [", ".join(parts), *self._finished.changes, *self._finished.doubts]


def learn_waveforms(
    recordings: Any,
    atoms: int,
    kernel: int,
    *,
    high_pass: bool = False,
    cutoff: float | None = None,
    rate: float | None = None,
    axes: str | None = None,
    channels: Sequence[str | int] | None = None,
    threshold: float | None = None,
    max_time: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
) -> WaveformModel:
    """Learn the waveforms that recur in recordings, as ``deepadmm learn`` does.

    Args:
        recordings: A file, a folder, an array or a data frame, or a list of them.
        atoms: The most waveforms to learn. Near copies are merged, so the model may have fewer.
        kernel: The length of a waveform, in samples.
        high_pass: Whether to remove the baseline, which is whatever is slower than a kernel.
        cutoff: Another cutoff for that filter, in hertz. It implies ``high_pass``.
        rate: The sampling rate in hertz, for arrays and for tables that have no times.
        axes: "TC" for an array of (time, channels), or "CT" for (channels, time).
        channels: The names or numbers of the channels to use. None takes them all.
        threshold: The threshold b. None estimates it from the noise and the events.
        max_time: A limit on the seconds of learning.
        seed, device: The seed of the random choices, and the PyTorch device.
    """
    shape = positive_integer("atoms", atoms), positive_integer("kernel", kernel)
    estimator = DictionaryLearning(
        atoms,
        alpha=None if threshold is None else positive_number("threshold", threshold),
        kernel_size=(kernel,),
        max_time=max_time,
        random_state=seed,
        device=device,
    )
    sources = Recordings(recordings, ReadOptions(rate, axes))
    learning = WaveformLearning(
        sources, estimator, shape, channels=channels, high_pass=high_pass, cutoff=cutoff
    )
    model, finished = learning.model(estimator.fit(learning.signals).network_)
    for doubt in finished.doubts:
        warnings.warn(doubt, stacklevel=2)
    return model
