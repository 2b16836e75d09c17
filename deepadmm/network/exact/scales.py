"""The orders of magnitude of a problem, and whether its precision can work at them."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch

from deepadmm.dictionaries.base import rescaled_norms
from deepadmm.layers import ADMMIteration, XUpdate
from deepadmm.layers.state import Observation
from deepadmm.utils.tensors import sample_peak

# Within these powers of two, the squares of a solve's last steps stay in range.
SAFE_EXPONENTS = {torch.float32: (-30, 40), torch.float64: (-200, 200)}


class Scales(NamedTuple):
    """Base-2 logarithms, of each layer's μ and of its least and greatest atom norms.

    ``samples`` holds that of each sample's largest entry, and −∞ for a sample of zeros.
    """

    samples: list[float]
    mu: list[float]
    norms: list[tuple[float, float]]

    @classmethod
    def of(cls, stage: ADMMIteration, observation: Observation) -> "Scales":
        """It waits once for an accelerator."""
        parts = [sample_peak(observation.data), stage.mu()]
        for update in stage.x_updates:
            dictionary = cast(XUpdate, update).dictionary
            # Only on a CPU does atom_norms notice a square that is out of range.
            own = dictionary.atom_norms() if parts[0].is_cpu else rescaled_norms(dictionary.atoms())
            parts.append(torch.stack(own.aminmax()))
        logs = torch.cat(parts).log2().cpu().split([len(part) for part in parts])
        samples, mu, *norms = (each.tolist() for each in logs)
        return cls(samples, mu, [(least, greatest) for least, greatest in norms])

    def are_safe_in(self, dtype: torch.dtype) -> bool:
        low, high = SAFE_EXPONENTS[dtype]
        parameters = itertools.chain(self.mu, *self.norms)
        return all(abs(each) <= -low for each in parameters) and all(
            low <= each <= high for each in self._sizes()
        )

    def _sizes(self) -> Iterator[float]:
        """Of the extreme samples, of the roots of their objectives, and of their codes."""
        present = [each for each in self.samples if each > -math.inf]
        for size in (min(present), max(present)) if present else ():
            yield from (size, size + self.mu[0] / 2)
            for least, greatest in self.norms:
                size -= (least + greatest) / 2
                yield size
