"""deepadmm against alphacsc, on the same excerpts, with the same threshold and event merging.

Only the two steps that differ are timed: learning the atoms, and coding the whole record.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from alphacsc import BatchCDL, GreedyCDL
from alphacsc.update_z_multi import update_z_multi

from benchmarks.measure import header, row
from benchmarks.recordings.ecg import ATOMS, KERNEL, RECORDS, SCORES, scores
from deepadmm import ADMMNet, ConvDictionary
from deepadmm.estimators import DictionaryLearning
from deepadmm.io.recordings.sources import ReadOptions, Recordings
from deepadmm.recordings.coding import Nonzeros, code_blocks
from deepadmm.recordings.detection import Detector
from deepadmm.recordings.learning import WaveformLearning

# Each is the class, its iterations, whether it starts from deepadmm's atoms, and other arguments.
SETTINGS = {
    "from deepadmm's start, 3 iterations": (BatchCDL, 3, True, {}),
    "its own start, 10 iterations": (BatchCDL, 10, False, {"D_init": "chunk"}),
    "greedy, windowed, 10 iterations": (GreedyCDL, 10, False, {"window": True}),
}
# Coordinate descent stops when no code would change by this fraction of the threshold.
# That leaves the objective about 0.1% above the optimum, and 0.01 takes eight times as long.
TOLERANCE = 0.1


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def their_atoms(setting, signals, start, threshold):
    kind, iterations, is_started, others = setting
    learner = kind(
        ATOMS,
        KERNEL,
        reg=threshold,
        lmbd_max="fixed",
        n_iter=iterations,
        rank1=False,
        solver_z="lgcd",
        solver_z_kwargs={"tol": TOLERANCE * threshold},
        random_state=0,
        verbose=0,
        **({"D_init": start.copy()} if is_started else others),
    )
    return learner.fit(signals.astype(float)).D_hat_


def their_code(atoms, values, threshold):
    """alphacsc keeps whole atoms inside the signal, so it is padded to reach the ends."""
    padded = np.pad(values, ((0, 0), ((KERNEL - 1) // 2, KERNEL // 2)))
    options = {"solver": "lgcd", "solver_kwargs": {"tol": TOLERANCE * threshold}}
    return Nonzeros.of(update_z_multi(padded[None], atoms, threshold, **options)[0][0])


def our_code(model, recording):
    blocks = code_blocks(model.network, recording)
    return Nonzeros.joined([Nonzeros.of(code, start) for start, code in blocks])


def objective(atoms, code, values, threshold):
    residual = np.pad(values, ((0, 0), ((KERNEL - 1) // 2, KERNEL // 2)))
    for position, atom, value in zip(*code, strict=True):
        residual[:, position : position + KERNEL] -= value * atoms[atom]
    return float(np.square(residual).sum() / 2 + threshold * code.values.sum())


def compare(folder: Path) -> None:
    if np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        raise SystemExit("The coordinate descent of alphacsc 0.4.1 needs a NumPy before 2.4.")
    header("Record", "Method", *SCORES, "Objective", "Learning (s)", "Coding (s)")
    for name in RECORDS:
        compare_on(folder / f"{name}.hea")


def compare_on(record: Path) -> None:
    (recording,) = Recordings(record, ReadOptions())
    estimator = DictionaryLearning(ATOMS, kernel_size=(KERNEL,), random_state=0)
    options = {"channels": None, "high_pass": True, "cutoff": None}
    learning = WaveformLearning([recording], estimator, (ATOMS, KERNEL), **options)
    values = learning.format.applied(recording, None).read(0, recording.length)
    filtered = replace(recording, source=lambda start, stop: values[:, start:stop])
    signals, start, threshold = learning.signals, estimator.dict_init, learning.threshold

    def report(method, network, learning_time, is_ours):
        model, finished = learning.model(network)
        theirs = their_code, finished.atoms, values, threshold
        code, coding_time = timed(our_code, model, filtered) if is_ours else timed(*theirs)
        events = Detector(model).merged(code, recording.length)
        cells = scores(record, events.samples, events.atoms)
        value = objective(finished.atoms, code, values, threshold)
        row(record.stem, method, *cells, value, learning_time, coding_time)

    # These runs leave the time of imports and of Numba's compiler out of the table.
    DictionaryLearning(**estimator.get_params() | {"max_iter": 1, "tol": 0}).fit(signals[:2])
    their_atoms((BatchCDL, 1, True, {}), signals[:2], start, threshold)
    their_code(start, values[:, :5000], threshold)

    _, seconds = timed(estimator.fit, signals)
    report("deepadmm", estimator.network_, seconds, True)
    for method, setting in SETTINGS.items():
        atoms, seconds = timed(their_atoms, setting, signals, start, threshold)
        dictionary = ConvDictionary.from_tensor(torch.from_numpy(atoms).float())
        network = ADMMNet(**estimator.network_.config() | {"dictionaries": [dictionary]})
        report(f"alphacsc, {method}", network, seconds, False)
