"""The cost of deepadmm's training step. It imports no peer, whose memory would be counted."""

import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.measure import megabytes, seconds
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.top_k.learner import BATCH


def step_cost(rows_file: Path, atoms: int, l0: int) -> dict:
    """Time a step, with its share of a round's factorisation, and read the peak memory."""
    torch.set_num_threads(1)
    rows = np.array(np.load(rows_file, mmap_mode="r")[: 16 * BATCH])
    estimator = DictionaryLearning(
        atoms, n_nonzero_coefs=l0, positive_code=True, centre=True, random_state=0
    )
    learner = estimator.partial_fit(rows[: 4 * BATCH])._learner
    # Early steps are cheaper, for longer with more atoms. Time both widths as if late in a run.
    learner.rounds = learner.layers[0].uses[:] = 10**6
    batches = torch.from_numpy(rows).float().split(BATCH)[-learner.batches_in_round :]
    used = seconds(lambda: learner.run_round(batches, may_restart=False), 3, time.process_time)
    return {"seconds": used / len(batches), "rows": BATCH, "megabytes": megabytes()}
