"""Learning and coding rows with a given number of nonzeros."""

import math
import time
from itertools import islice
from typing import Any, cast

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data
from torch import Tensor

from deepadmm.estimators._shared import as_array, to_numpy
from deepadmm.estimators.dictionary.initial import read_initial
from deepadmm.estimators.dictionary.method import Method
from deepadmm.estimators.dictionary.rounds import Checkpoint, Fitted, Limits
from deepadmm.estimators.dictionary.row_sources import row_source
from deepadmm.estimators.dictionary.rows import RowStream
from deepadmm.estimators.dictionary.top_k.fit_loop import TopKLoop, restored_learner
from deepadmm.estimators.dictionary.top_k.learner import BATCH, SAMPLE, TopKLearner
from deepadmm.estimators.dictionary.top_k.settings import TopKPlan


class TopKMethod(Method):
    plan: TopKPlan

    def loop(self, X: Any, mask: Any, limits: Limits, start: Checkpoint | None) -> TopKLoop:
        rows = RowStream(self._source(X, mask, reset=True), seed := self.new_seed())
        if rows.count is None:  # A slow iterable could spend all the time on filling the buffer.
            began = time.perf_counter()
            rows.sample(1)
            limits = limits._replace(deadline=limits.deadline + time.perf_counter() - began)
        if start is None:
            return TopKLoop(self._new_learner(rows, seed), rows, limits)
        loop = TopKLoop(restored_learner(self.plan, start, self.device), rows, limits)
        loop.restore(start)
        return loop

    def one_pass(self, X: Any, mask: Any, earlier: Fitted | None) -> Fitted:
        source = self._source(X, mask, reset=earlier is None)
        if source.count is None:
            raise ValueError("partial_fit takes one part of the rows. Pass an iterable to fit.")
        if earlier is None:
            rows = RowStream(source, seed := self.new_seed())
            learner = self._new_learner(rows, seed)
        else:
            learner = earlier.learner
            rows = RowStream(source, learner.seed + learner.rounds)
        sizes = np.diff(np.linspace(0, source.count, math.ceil(source.count / BATCH) + 1).round())
        batches = (cast(Tensor, rows.draw(int(size))) for size in sizes)
        while learner.run_round(islice(batches, learner.batches_in_round)) is not None:
            pass
        # A small part says little about the threshold, unless there has been no other.
        learner.calibrate(rows.sample(BATCH), min(source.count / min(learner.seen, BATCH), 1.0))
        return Fitted(learner, rows.dtype, (rows.features,))

    def transform(self, X: Any, mask: Any, fitted: Fitted) -> Any:
        source, coder = self._source(X, mask, reset=False), self.estimator.network_.freeze()
        device, atoms = self._atoms.device, self.plan.atoms
        batches = source.in_order(SAMPLE)
        parts = [coder.encode_sparse(rows.to(device)).to_scipy(atoms) for rows in batches]
        codes = sparse.vstack(parts, format="csr").astype(f"f{source.dtype.itemsize}", copy=False)
        return codes if self.estimator.sparse_output else codes.toarray()

    def inverse_transform(self, X: Any, fitted: Fitted) -> Any:
        codes = check_array(as_array(X), accept_sparse="csr", dtype=[np.float64, np.float32])
        if codes.shape[1] != self.plan.atoms:
            raise ValueError(f"codes must be (samples, {self.plan.atoms}), got {codes.shape}")
        rows, mean = codes @ to_numpy(self._atoms), self.estimator.network_.mean
        return (rows if mean is None else rows + to_numpy(mean)).astype(codes.dtype, copy=False)

    @property
    def _atoms(self) -> Any:
        return self.estimator.network_.dictionaries[0].atoms()

    def _source(self, X: Any, mask: Any, *, reset: bool) -> Any:
        if mask is not None:
            raise ValueError("a mask does not apply to codes with a given number of nonzeros")
        is_table = hasattr(X, "columns")  # scikit-learn compares its names, before its values
        if is_table:
            validate_data(self.estimator, X, reset=reset, skip_check_array=True)
        source = row_source(X)
        if not is_table:
            example = np.empty((1, source.features))
            validate_data(self.estimator, example, reset=reset, skip_check_array=True)
        return source

    def _new_learner(self, rows: RowStream, seed: int) -> TopKLearner:
        given = self.estimator.dict_init
        initial = None if given is None else read_initial(given, [(self.plan.atoms, rows.features)])
        sample = rows.sample(max(SAMPLE, self.plan.atoms))
        return TopKLearner.start(self.plan, sample, seed, self.device, initial)
