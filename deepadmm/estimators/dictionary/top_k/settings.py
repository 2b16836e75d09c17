"""The estimator's checked arguments for a given number of nonzeros. Pickles store ``TopKPlan``."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.network import TopKNet
from deepadmm.utils.checks import positive_integer, positive_number

# With only an average given, a row may have this many times as many nonzeros.
_LIMIT_PER_AVERAGE = 2
_SMALLEST_GROUP, _THRESHOLD_GROWTH = 16, 0.1


class TopKPlan(NamedTuple):
    """A row has at most ``nonzeros``. With an ``average``, the threshold is learned."""

    atoms: int
    nonzeros: int
    average: float | None
    threshold: float
    positive_code: bool
    positive_dict: bool
    centre: bool
    nested: bool
    max_coherence: float | None

    @property
    def groups(self) -> list[slice]:
        """The atoms that are coded together in learning. Nested groups double in size."""
        ends = [self.atoms]
        while self.nested and ends[0] >= 2 * _SMALLEST_GROUP:
            ends.insert(0, ends[0] // 2)
        return [slice(*pair) for pair in pairwise([0, *ends])]

    def threshold_factors(self) -> Tensor:
        """Return each atom's share of a network's threshold, or one share for all.

        Earlier groups hold more frequent features, which need less evidence to be active.
        """
        sizes = [(group.stop - group.start, group.stop / self.atoms) for group in self.groups]
        parts = [
            torch.full([size], share, dtype=torch.double, device="cpu") for size, share in sizes
        ]
        return (torch.cat(parts) if parts[1:] else parts[0][0]) ** _THRESHOLD_GROWTH

    def network(self, atoms: Tensor, mean: Tensor, threshold: float) -> TopKNet:
        network = TopKNet(
            [DenseDictionary.from_tensor(atoms.T)],
            nonzeros=self.nonzeros,
            threshold=threshold * self.threshold_factors(),
            nonnegative=self.positive_code,
            centre=self.centre,
        )
        if network.mean is not None:
            network.mean.detach().copy_(mean)
        return network


def top_k_plan(plan: Plan, estimator: Any) -> TopKPlan:
    """Check an estimator that has ``n_nonzero_coefs``, ``mean_nonzero_coefs`` or both."""
    nonzeros, average = estimator.n_nonzero_coefs, estimator.mean_nonzero_coefs
    layer, *deeper = plan.layers
    if deeper or layer.kernel:
        raise ValueError(
            "a number of nonzeros needs one dense layer. For filters or several layers, give a "
            "threshold instead."
        )
    if average is not None:
        average = positive_number("mean_nonzero_coefs", average)
        if layer.threshold is not None:
            raise ValueError("the mean number of nonzeros sets the threshold, so give only one")
        if nonzeros is None:
            nonzeros = math.ceil(_LIMIT_PER_AVERAGE * average)
    nonzeros = min(positive_integer("n_nonzero_coefs", nonzeros), layer.atoms)
    if average is not None and average >= nonzeros:
        raise ValueError(
            f"the mean number of nonzeros, {average:g}, must be below the limit of {nonzeros}"
        )
    if estimator.nested and average is None and layer.threshold is None:
        raise ValueError("nested groups need a mean number of nonzeros, or a threshold")
    if estimator.nested and layer.atoms < 2 * _SMALLEST_GROUP:
        raise ValueError(f"nested groups need at least {2 * _SMALLEST_GROUP} atoms")
    if (coherence := estimator.max_coherence) is not None:
        coherence = positive_number("max_coherence", coherence)
        if coherence >= 1:
            raise ValueError(f"max_coherence is a cosine, so it must be below 1; got {coherence:g}")
    flags = plan.positive_code, plan.positive_dict, bool(estimator.centre), bool(estimator.nested)
    return TopKPlan(layer.atoms, nonzeros, average, layer.threshold or 0.0, *flags, coherence)
