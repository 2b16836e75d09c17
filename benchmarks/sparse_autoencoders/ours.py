"""The deepadmm side: DictionaryLearning with its defaults, for a given time on one thread."""

import time
from pathlib import Path

import numpy as np
import torch

import deepadmm
from benchmarks.measure import megabytes
from benchmarks.sparse_autoencoders.problems import Coder, Problem
from benchmarks.sparse_autoencoders.results import cached, machine_speed
from deepadmm.estimators import DictionaryLearning

COUNTS = "fixed", "mean"
MODEL = "model.safetensors"
STEP_ROWS = 512


def _learner(atoms: int, l0: int, count: str, **options: object) -> DictionaryLearning:
    sparsity = {"n_nonzero_coefs" if count == "fixed" else "mean_nonzero_coefs": l0}
    return DictionaryLearning(
        atoms, positive_code=True, centre=True, random_state=0, **sparsity, **options
    )


def load(folder: Path) -> Coder:
    net = deepadmm.load(folder / MODEL).requires_grad_(False)
    frozen = net.freeze()
    atoms = net.dictionaries[0].atoms()
    return Coder(atoms, lambda rows: frozen.encode(rows)[0], lambda codes: net.decode([codes]))


def run(problem: Problem, seconds: float, count: str) -> Path:
    """Train and score one coder unless that has been done, and return its folder.

    `count` says whether L0 is "fixed" for each row or a "mean". `max_time` is wall time, so the
    record has the processor time of the whole of `fit`, with its initialisation.
    """
    folder = problem.folder / problem.name / f"deepadmm-{count}-{seconds:g}s"

    def measure() -> dict:
        rows = problem.rows.numpy()
        learner = _learner(
            problem.atoms, problem.l0, count, max_time=seconds, max_iter=10**9, tol=0
        )
        start = time.process_time()
        learner.fit(rows)
        used = time.process_time() - start
        deepadmm.save(learner.network_, folder / MODEL)
        record = {"side": "deepadmm", "name": f"{count} count", "budget": seconds}
        return record | {"seconds": used, "gflops": machine_speed()}

    cached(folder / "run.json", measure)
    cached(folder / "score.json", lambda: problem.score(load(folder)))
    return folder


def step_cost(rows_file: Path, atoms: int, l0: int, steps: int = 32) -> dict:
    """Measure the mean time of a training step, and the peak memory of this whole process."""
    torch.set_num_threads(1)
    rows = np.load(rows_file, mmap_mode="r")
    learner = _learner(atoms, l0, "fixed", batch_size=STEP_ROWS)
    learner.partial_fit(np.array(rows[-steps * STEP_ROWS :]))
    timed = np.array(rows[: steps * STEP_ROWS])
    start = time.process_time()
    learner.partial_fit(timed)
    return {"seconds": (time.process_time() - start) / steps, "megabytes": megabytes()}
