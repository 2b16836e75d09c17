"""The deepadmm side: DictionaryLearning, for a given time on one thread."""

import time
from pathlib import Path
from unittest import mock

import deepadmm
from benchmarks.sparse_autoencoders.problems import Coder, Problem
from benchmarks.sparse_autoencoders.results import cached, machine_speed
from deepadmm.backends.native.library import describe_kernel
from deepadmm.estimators import DictionaryLearning

NAMES = {"fixed": "fixed count", "mean": "mean count", "nested": "mean count, nested"}
COUNTS = tuple(NAMES)
MODEL = "model.safetensors"


def load(folder: Path) -> Coder:
    net = deepadmm.load(folder / MODEL).requires_grad_(False)
    frozen = net.freeze()
    atoms = net.dictionaries[0].atoms()
    return Coder(atoms, lambda rows: frozen.encode(rows)[0], lambda codes: net.decode([codes]))


def run(problem: Problem, seconds: float, count: str) -> Path:
    """Train and score one coder unless that has been done, and return its folder.

    `count` says whether L0 is "fixed" for each row or a "mean". "nested" is a mean, with the
    options for a hierarchy. The record has the processor time of the whole of `fit`.
    """
    folder = problem.folder / problem.name / f"deepadmm-{count}-{seconds:g}s"

    def measure() -> dict:
        rows = problem.rows.numpy()
        sparsity = {"n_nonzero_coefs" if count == "fixed" else "mean_nonzero_coefs": problem.l0}
        if count == "nested":
            sparsity |= {"nested": True, "max_coherence": 0.2}
        limits = {"max_time": seconds, "max_iter": 10**9, "tol": 0}
        learner = DictionaryLearning(
            problem.atoms, positive_code=True, centre=True, random_state=0, **sparsity, **limits
        )
        start = time.process_time()
        # max_time reads the wall clock, which would cut the run short on a shared machine.
        with mock.patch("time.perf_counter", time.process_time):
            learner.fit(rows)
        used = time.process_time() - start
        deepadmm.save(learner.network_, folder / MODEL)
        record = {"side": "deepadmm", "name": NAMES[count], "budget": seconds}
        record["kernel"] = describe_kernel()
        record["iterations"] = learner.network_.iterations
        return record | {"seconds": used, "gflops": machine_speed()}

    cached(folder / "run.json", measure)
    cached(folder / "score.json", lambda: problem.score(load(folder)))
    return folder
