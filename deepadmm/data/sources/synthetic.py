"""Sparse signals from a known dictionary."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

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
        parts: If set, D has two layers: each atom mixes three of this many Gaussian vectors. A
            list gives more layers, and starts with the one next to the signal.
        correlation: The correlation of each Gaussian vector with the next. It makes D coherent.
    """

    signal_size: int = 32
    atoms: int = 64
    density: float = 0.1
    training_density: float | None = None
    seed: int = 0
    parts: int | list[int] | None = None
    correlation: float = 0.0

    def matrices(self) -> tuple[Tensor, list[Tensor]]:
        """Return D, of shape (signal_size, atoms), and its factors, one for each layer.

        The products of the first factor, of the first two, and so on, have unit columns.
        """
        layers, factors, scales = self._layers(), [], np.ones(self.signal_size)
        for layer, product in zip(layers, accumulate(layers, np.matmul), strict=True):
            norms = np.linalg.norm(product, axis=0)
            factors.append(torch.from_numpy(scales[:, None] * layer / norms).float())
            scales = norms
        return torch.from_numpy(product / norms).float(), factors

    def _layers(self) -> list[np.ndarray]:
        parts = [self.parts] if isinstance(self.parts, int) else self.parts or []
        if any(count < _PARTS_PER_ATOM for count in parts):
            raise ValueError(f"synthetic.parts must be {_PARTS_PER_ATOM} or more, got {self.parts}")
        if not 0 <= self.correlation < 1:
            raise ValueError(f"synthetic.correlation must be in [0, 1), got {self.correlation}")
        random, sizes, mixtures = np.random.default_rng(self.seed), [*parts, self.atoms], []
        for shape in pairwise(sizes):
            chosen = random.random(shape).argsort(0) < _PARTS_PER_ATOM
            mixtures.append(np.where(chosen, random.choice([-1.0, 1.0], shape), 0.0))
        first, fresh = random.standard_normal((self.signal_size, sizes[0])), 1 - self.correlation**2
        for column in range(1, sizes[0]):
            first[:, column] = (
                self.correlation * first[:, column - 1] + fresh**0.5 * first[:, column]
            )
        return [first, *mixtures]


class Synthetic(Source):
    """New sparse signals in every batch, from the config's matrix or from a given one."""

    provides = "codes", "dictionary"

    def __init__(
        self, config: SyntheticConfig, validation: int | None, matrix: Tensor | None = None
    ) -> None:
        matrix, self.factors = config.matrices() if matrix is None else (matrix, [matrix])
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
