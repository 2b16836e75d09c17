"""What ``learn`` needs of its signals, and the signals that are arrays or images."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from deepadmm.data.stream import SignalFiles
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.signals import Chunks, boolean_mask
from deepadmm.io.arrays import map_array
from deepadmm.network import ADMMNet

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Signals(ABC):
    """The input of a run, and what the run's outputs are for that kind of input."""

    mask: Path | None = None

    @abstractmethod
    def paths(self, figure: Path | None) -> list[Path]:
        """Return the files to read. ``figure`` is this run's own, and is not among them."""

    @abstractmethod
    def prepare(self, estimator: DictionaryLearning) -> Chunks:
        """Return what to fit, after any change to the estimator's arguments."""

    @abstractmethod
    def model(self, network: ADMMNet) -> nn.Module:
        """Return what to save for the network so far."""

    @abstractmethod
    def figure(self, estimator: DictionaryLearning) -> "Figure": ...

    @abstractmethod
    def summary(self, estimator: DictionaryLearning) -> list[str]:
        """Describe the saved model in a few lines."""


class ArraySignals(Signals):
    def __init__(self, files: SignalFiles, mask: Path | None) -> None:
        self.files, self.mask = files, mask

    def paths(self, figure: Path | None) -> list[Path]:
        if figure is not None:
            self.files.leave_out(figure)
        return self.files.paths

    def prepare(self, estimator: DictionaryLearning) -> Chunks:
        chunks = Chunks(self.files)
        if self.mask is not None:
            known = map_array(self.mask)
            fitted = {shape: boolean_mask(known, shape) for shape in set(chunks.shapes)}
            chunks.masks = [fitted[shape] for shape in chunks.shapes]
        return chunks

    def model(self, network: ADMMNet) -> nn.Module:
        return network

    def figure(self, estimator: DictionaryLearning) -> "Figure":
        return estimator.plot()

    def summary(self, estimator: DictionaryLearning) -> list[str]:
        network, lines = estimator.network_, []
        alphas = estimator.alpha_ if len(network.dictionaries) > 1 else [estimator.alpha_]
        for dictionary, alpha in zip(network.dictionaries, alphas, strict=True):
            atoms, *shape = dictionary.atoms().shape
            parts = [f"{atoms} atoms of shape {tuple(shape)}"]
            parts += [f"at most {network.nonzeros} nonzeros"] if self.files.rows else []
            parts += [f"threshold {alpha:.4g}"] if alpha else []
            lines.append(", ".join(parts))
        return lines
