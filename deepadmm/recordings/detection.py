"""Applying a model to a whole recording."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from deepadmm.recordings.coding import MAX_ITERATIONS, TOL, Nonzeros, code_blocks
from deepadmm.recordings.events import Events, merge_nonzeros
from deepadmm.recordings.model import WaveformModel
from deepadmm.recordings.recording import Recording
from deepadmm.recordings.waveforms import peak_heights, unit_norm


@dataclass(frozen=True)
class Detector:
    """Codes recordings that are in the model's format. ``min_amplitude`` replaces the model's."""

    model: WaveformModel
    min_amplitude: float | None = None
    tol: float = TOL
    max_iterations: int = MAX_ITERATIONS

    def blocks(self, recording: Recording) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each block's first position and its code (atoms, time)."""
        factor = self._threshold_factor()
        weights = None if factor == 1 else torch.tensor(factor)
        return code_blocks(self.model.network, recording, self.tol, self.max_iterations, weights)

    def events(self, recording: Recording, progress: Callable[[int], object] = int) -> Events:
        """Return the events, with the height of each as its amplitude.

        Nonzeros are merged only after the blocks are joined, so a seam cannot split an event.
        """
        parts = []
        for start, block in self.blocks(recording):
            parts.append(Nonzeros.of(block, start))
            progress(block.shape[1])
        return self.merged(Nonzeros.joined(parts), recording.length)

    def merged(self, code: Nonzeros, length: int) -> Events:
        """Return the events in the code of a recording that has ``length`` samples."""
        atoms, norms, thresholds = self._unit_atoms()
        code = code._replace(values=code.values * norms[code.atoms])
        events = merge_nonzeros(code, atoms, self._threshold_factor() * thresholds)
        events = events._replace(amplitudes=events.amplitudes * peak_heights(atoms)[events.atoms])
        own = self.model.min_amplitudes.numpy(force=True)[events.atoms]
        least = own if self.min_amplitude is None else self.min_amplitude
        is_inside = (events.samples >= 0) & (events.samples < length)
        return events.select(is_inside & (np.abs(events.amplitudes) >= least))

    def _unit_atoms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the atoms scaled to unit norm, their former norms, and their new thresholds."""
        atoms = self.model.atoms.numpy(force=True).astype(float)
        norms = np.linalg.norm(atoms, axis=(1, 2))
        thresholds = self.model.network.schedule()["threshold"][-1].numpy(force=True)
        return unit_norm(atoms), norms, thresholds / np.where(norms > 0, norms, np.inf)

    def _threshold_factor(self) -> float:
        """Lower the threshold if it would hide events of the amplitude that is asked for."""
        atoms, _, thresholds = self._unit_atoms()
        hidden = float((thresholds * peak_heights(atoms)).max())
        if self.min_amplitude is None or self.min_amplitude >= hidden:
            return 1.0
        return self.min_amplitude / hidden
