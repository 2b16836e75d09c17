"""The estimator's checked arguments for a given number of nonzeros. Pickles store ``TopKPlan``."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.network import TopKNet
from deepadmm.utils.checks import positive_integer, positive_number

# With only an average given, a row may have this many times as many nonzeros.
_LIMIT_PER_AVERAGE = 2


class TopKPlan(NamedTuple):
    """A row has at most ``nonzeros``. With an ``average``, the threshold is learned."""

    atoms: int
    nonzeros: int
    average: float | None
    threshold: float
    positive_code: bool
    positive_dict: bool
    centre: bool
    max_coherence: float | None

    def network(self, atoms: Tensor, mean: Tensor, threshold: float) -> TopKNet:
        network = TopKNet(
            [DenseDictionary.from_tensor(atoms.T)],
            nonzeros=self.nonzeros,
            threshold=threshold,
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
    if (coherence := estimator.max_coherence) is not None:
        coherence = positive_number("max_coherence", coherence)
        if coherence >= 1:
            raise ValueError(f"max_coherence is a cosine, so it must be below 1; got {coherence:g}")
    flags = plan.positive_code, plan.positive_dict, bool(estimator.centre)
    return TopKPlan(layer.atoms, nonzeros, average, layer.threshold or 0.0, *flags, coherence)
