"""Learning and coding under the ℓ1 penalty, for any layers, with missing values."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils import check_array

from deepadmm.estimators._shared import as_array, to_numpy
from deepadmm.estimators.dictionary.fit_loop import FitLoop, fitted_on
from deepadmm.estimators.dictionary.initial import read_initial
from deepadmm.estimators.dictionary.learner import LARGE_CHANGE, Learner
from deepadmm.estimators.dictionary.method import Method
from deepadmm.estimators.dictionary.rounds import Checkpoint, Fitted, Limits
from deepadmm.estimators.dictionary.settings import Plan
from deepadmm.estimators.dictionary.signals import (
    Array,
    BatchSampler,
    Chunks,
    is_ragged,
    padded,
    validate_signals,
)
from deepadmm.estimators.dictionary.threshold import large_mean_warning
from deepadmm.measurements import Mask
from deepadmm.network import ADMMNet
from deepadmm.utils.tensors import full_precision, without_tf32

_ENTRIES_PER_SOLVE, _CODES_PER_SOLVE = 2**19, 2**24


class L1Method(Method):
    plan: Plan

    def loop(self, X: Any, mask: Any, limits: Limits, start: Checkpoint | None) -> FitLoop:
        batches = BatchSampler(self._chunks(X, mask, reset=True), self.plan)
        whole = batches.whole() if batches.fits_one_batch else None
        if start is None:
            return FitLoop(
                self._new_learner(batches, whole, limits.deadline), batches, whole, limits
            )
        loop = FitLoop(Learner(self.plan, 0, self.device), batches, whole, limits)
        loop.restore(start)
        return loop

    def one_pass(self, X: Any, mask: Any, earlier: Fitted | None) -> Fitted:
        batches = BatchSampler(self._chunks(X, mask, reset=earlier is None), self.plan)
        whole = batches.whole() if batches.fits_one_batch and len(batches) <= 2 else None
        if earlier is None:
            learner = self._new_learner(batches, whole, math.inf)
        else:
            self._require_size(batches.chunks, earlier)
            learner = earlier.learner
        before = learner.unit
        for count in range(len(batches) if whole is None else 1):
            signals = batches.draw(learner.random) if whole is None else whole
            if earlier is not None and not count:
                learner.adapt_threshold(signals, int(batches.positions.sum()))
            learner.minibatch_round(learner.batch(signals), batches.batch_size)
        if before / LARGE_CHANGE < learner.unit < before * LARGE_CHANGE:
            return fitted_on(learner, batches.chunks)
        return fitted_on(learner, batches.chunks)._replace(
            notice=f"The stream's level has changed, so alpha_ has gone from {before:.3g} to "
            f"{learner.unit:.3g}. To keep one threshold, give alpha."
        )

    def transform(self, X: Any, mask: Any, fitted: Fitted) -> Any:
        chunks, is_sparse = self._chunks(X, mask, reset=False), self.estimator.sparse_output
        self._require_size(chunks, fitted)
        if is_sparse and (not self.plan.fixes_size or is_ragged(X, self.plan.axes)):
            raise ValueError("sparse_output needs an array of signals, and a dense last layer")
        codes, network = [], self.estimator.network_
        for chunk, (count, *shape) in enumerate(chunks.shapes):
            entries = self.plan.max_atoms * math.prod(shape[1:])
            rows = max(min(_ENTRIES_PER_SOLVE // math.prod(shape), _CODES_PER_SOLVE // entries), 1)
            parts = (chunks.read(chunk, slice(n, n + rows)) for n in range(0, count, rows))
            found = (self._encode(network, part) for part in parts)
            if is_sparse:
                codes.append(sparse.vstack([*map(sparse.csr_array, found)], format="csr"))
            else:
                codes.append(np.concatenate([*found]))
        return [code[0] for code in codes] if is_ragged(X, self.plan.axes) else codes[0]

    def inverse_transform(self, X: Any, fitted: Fitted) -> Any:
        plan, dictionaries = self.plan, self.estimator.network_.dictionaries
        if is_ragged(X, plan.axes):
            codes = (np.asarray(as_array(code))[None] for code in X)
            return [self.inverse_transform(code, fitted)[0] for code in codes]
        X = X.toarray() if sparse.issparse(X) else as_array(X)
        given = check_array(X, dtype=[np.float64, np.float32], allow_nd=True, order="C")
        shapes = [padded(np.empty((0, *fitted.signal_shape)), plan).shape[1:]]
        for dictionary in dictionaries[:-1] if plan.fixes_size else ():
            shapes.append(dictionary.code_shape(shapes[-1]))
        values = torch.tensor(given).to(dictionaries[0].atoms())
        for index in reversed(range(len(dictionaries))):
            with without_tf32(), full_precision(values):
                values = dictionaries[index](values)
            values = values.reshape(len(values), *shapes[index]) if plan.fixes_size else values
        return to_numpy(values).astype(given.dtype, copy=False)

    def _chunks(self, X: Any, mask: Any, *, reset: bool) -> Chunks:
        return validate_signals(self.estimator, X, mask, self.plan.axes, reset=reset)

    def _new_learner(self, batches: BatchSampler, whole: Array | None, until: float) -> Learner:
        seed, given = self.new_seed(), self.estimator.dict_init
        first = batches.draw_first(np.random.default_rng([seed, 1])) if whole is None else whole
        if message := large_mean_warning(first):
            warnings.warn(message, stacklevel=7)
        learner = Learner(self.plan, seed, self.device)
        if given is None:
            learner.start(first, deadline=until)
            return learner
        learner.start(first, deadline=-math.inf)
        initial = read_initial(given, [layer.values.shape for layer in learner.layers])
        for layer, atoms in zip(learner.layers, initial.atoms, strict=True):
            layer.assign(atoms)
        learner.choose_rho(first)
        return learner

    def _require_size(self, chunks: Chunks, fitted: Fitted) -> None:
        for _, *shape in chunks.shapes if self.plan.fixes_size else ():
            if tuple(shape) != fitted.signal_shape:
                raise ValueError(
                    f"the dense layer was learned for signals of shape {fitted.signal_shape}, "
                    f"but these are {tuple(shape)}"
                )

    def _encode(self, network: ADMMNet, values: Array) -> Array:
        values = padded(values, self.plan)
        signals = torch.from_numpy(values).to(network.dictionaries[0].atoms())
        known = ~signals.isnan()
        solution = network.solve(signals, None if known.all() else Mask(known))
        return to_numpy(solution.codes[-1]).astype(values.dtype, copy=False)
