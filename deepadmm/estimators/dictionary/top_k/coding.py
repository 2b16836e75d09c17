"""Coding with some of a learner's atoms, while they change."""

import torch
from torch import Tensor

from deepadmm.backends.cache import Kept
from deepadmm.backends.select import select
from deepadmm.backends.top_k import TopKTask
from deepadmm.dictionaries import DenseDictionary
from deepadmm.estimators.dictionary.top_k.settings import TopKPlan
from deepadmm.layers.parameters import Positive
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.layers.top_k_iteration import TopKFactors, TopKIteration, TopKZUpdate, ridge_encoder
from deepadmm.network.top_k_net import typical_rho
from deepadmm.penalties import TopK


class GroupCoder:
    """Runs a ``TopKNet``'s iterations on ``atoms[group]``, which may be updated in place.

    The encoder is computed once. It only chooses the supports, so it may lag behind the atoms.
    """

    def __init__(self, plan: TopKPlan, atoms: Tensor, group: slice) -> None:
        own, self.first = atoms[group], group.start
        penalty = TopK(min(plan.nonzeros, len(own)), nonnegative=plan.positive_code)
        # The modules are given their atoms and threshold in each call, so theirs are placeholders.
        dictionary, unused = DenseDictionary.from_tensor(own[:1].T), Positive(own.new_ones(()))
        self.stage = TopKIteration(dictionary, TopKZUpdate(penalty, unused, *own.shape), unused)
        encoder = ridge_encoder(own, own.new_full((), typical_rho(*own.shape)))
        self.factors = TopKFactors(own, own.new_ones(len(own)), encoder)
        self.kept = Kept()

    def code(self, signal: Tensor, threshold: float | Tensor, iterations: int) -> SparseCodes:
        """Return codes whose indices count from the first of all the atoms."""
        bounds = torch.as_tensor(threshold).to(signal)
        task = TopKTask(
            self.stage, self.factors, self.kept, signal, bounds, iterations, exact=False
        )
        values, indices = select(task).top_k(task)
        return SparseCodes(values, indices + self.first)
