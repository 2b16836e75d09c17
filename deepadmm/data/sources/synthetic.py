"""Sparse signals from a known dictionary."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.sources.base import VALIDATION_BATCH, Batch, Source
from deepadmm.dictionaries import DenseDictionary

_PARTS_PER_ATOM = 3


@dataclass
class SyntheticConfig:
    """Signals ``D x``, where D is a Gaussian matrix with unit columns and x is sparse.

    Args:
        signal_size: The number of rows of D.
        atoms: The number of columns of D.
        density: The probability that an entry of x is nonzero. Nonzero entries are N(0, 1).
        training_density: The density during training, if it differs. A slightly higher value
            gives more of the rare, hard signals that dominate the error.
        seed: The seed of D, which does not change with the run's seed.
        parts: If set, D has two layers: each atom mixes three of this many Gaussian vectors.
    """

    signal_size: int = 32
    atoms: int = 64
    density: float = 0.1
    training_density: float | None = None
    seed: int = 0
    parts: int | None = None

    def matrix(self) -> Tensor:
        """Return D, of shape (signal_size, atoms)."""
        random = np.random.default_rng(self.seed)
        if self.parts is None:
            matrix = random.standard_normal((self.signal_size, self.atoms))
        elif self.parts < _PARTS_PER_ATOM:
            raise ValueError(f"synthetic.parts must be {_PARTS_PER_ATOM} or more, got {self.parts}")
        else:
            chosen = random.random((self.parts, self.atoms)).argsort(0) < _PARTS_PER_ATOM
            mixtures = np.where(chosen, random.choice([-1.0, 1.0], chosen.shape), 0.0)
            matrix = random.standard_normal((self.signal_size, self.parts)) @ mixtures
        return torch.from_numpy(matrix / np.linalg.norm(matrix, axis=0)).float()


class Synthetic(Source):
    """New sparse signals in every batch, from a matrix of shape (signal size, atoms)."""

    provides = "codes", "dictionary"

    def __init__(self, matrix: Tensor, config: SyntheticConfig, validation: int | None) -> None:
        self.density = config.density
        self.training_density = config.training_density or config.density
        for density in (self.density, self.training_density):
            if not 0 < density <= 1:
                raise ValueError(f"density must be in (0, 1], got {density}")
        self.dictionary, self.signal_shape = matrix, (len(matrix),)
        self._decode = DenseDictionary.from_tensor(matrix).requires_grad_(False)
        self.validation = validation or VALIDATION_BATCH

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        return self._signals(count, self.training_density, random)

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        for remaining in range(self.validation, 0, -VALIDATION_BATCH):
            yield self._signals(min(remaining, VALIDATION_BATCH), self.density, random)

    def _signals(self, count: int, density: float, random: np.random.Generator) -> Batch:
        shape = count, self.dictionary.shape[1]
        values = random.standard_normal(shape, np.float32)
        codes = torch.from_numpy(values * (random.random(shape, np.float32) < density))
        return {"clean": self._decode(codes), "codes": codes}
