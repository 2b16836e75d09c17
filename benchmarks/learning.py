"""Compare dictionary learning with SPORCO, scikit-learn and SPAMS, each on one thread.

python -m benchmarks.learning [--only filters patches] [--seeds 3] [--peer-seeds 1]

Times are processor times, and ``score`` evaluates every dictionary. ``--keep FOLDER`` caches the
atoms and times of the other libraries (the peers) for later runs.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import spams
import sporco.fft
import torch
from skimage import color, data, transform
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.feature_extraction.image import extract_patches_2d
from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn
from sporco.signal import tikhonov_filter
from threadpoolctl import threadpool_limits

import deepadmm as da
from benchmarks.measure import header, in_new_process, row
from deepadmm.backends.native.library import describe_kernel

TRAINING = "astronaut", "camera", "chelsea", "coffee", "coins"
HELD_OUT = "rocket", "brick", "grass", "moon", "immunohistochemistry"


class Work(NamedTuple):
    training: np.ndarray
    held_out: np.ndarray
    atoms: int
    threshold: float
    kernel: tuple[int, ...] | None


def grey(name: str) -> np.ndarray:
    pixels = getattr(data, name)() / 255
    return color.rgb2gray(pixels) if pixels.ndim == 3 else pixels


def details(images: list[np.ndarray]) -> np.ndarray:
    """Return the central squares as (n, 1, 128, 128), high-passed as in SPORCO's example."""
    squares = []
    for image in images:
        side = min(image.shape)
        top, left = ((length - side) // 2 for length in image.shape)
        small = transform.resize(image[top : top + side, left : left + side], (128, 128))
        squares.append(tikhonov_filter(small, 5, 16)[1])
    return np.stack(squares)[:, None].astype(np.float32)


def patches(images: list[np.ndarray], each: int) -> np.ndarray:
    """Return random 8×8 patches with zero mean and unit norm, leaving out the constant ones."""
    drawn = [
        extract_patches_2d(image, (8, 8), max_patches=each, random_state=0) for image in images
    ]
    rows = np.random.default_rng(0).permutation(np.concatenate(drawn).reshape(-1, 64))
    rows -= rows.mean(1, keepdims=True)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / norms.clip(1e-6))[norms[:, 0] > 1e-6].astype(np.float32)


def filter_work(training: list[np.ndarray], held_out: list[np.ndarray]) -> Work:
    return Work(details(training), details(held_out), 32, 0.2, (8, 8))


def patch_work(training: list[np.ndarray], held_out: list[np.ndarray]) -> Work:
    return Work(patches(training, 10_000), patches(held_out, 2000), 256, 0.15, None)


def score(atoms: np.ndarray, signals: np.ndarray, threshold: float) -> float:
    """Return the optimal objective with the atoms, which lie along axis 0, scaled to unit norm."""
    values = torch.tensor(atoms, dtype=torch.float32)
    values = torch.nn.functional.normalize(values.flatten(1)).reshape(values.shape)
    if values.ndim == 2:
        dictionary = da.DenseDictionary.from_tensor(values.T)
    else:
        dictionary = da.ConvDictionary.from_tensor(values)
    solution = da.ADMMNet([dictionary], threshold=threshold).solve(torch.from_numpy(signals))
    return float(solution.objective.double().sum())


def ours(work: Work, seed: int, **limits: float) -> tuple[np.ndarray, float]:
    start = time.process_time()
    learner = da.estimators.DictionaryLearning(
        work.atoms, alpha=work.threshold, kernel_size=work.kernel, random_state=seed, **limits
    )
    return learner.fit(work.training).components_, time.process_time() - start


def by_sporco(work: Work, seed: int) -> tuple[np.ndarray, float]:
    """Run SPORCO's consensus method with the settings of its example. Set-up is not timed."""
    sporco.fft.pyfftw_threads = 1
    first = np.random.default_rng(seed).standard_normal((*work.kernel, work.atoms), np.float32)
    settings = {
        "MaxMainIter": 150,
        "CBPDN": {"rho": 50 * work.threshold + 0.5},
        "CCMOD": {"rho": 10.0, "ZeroMean": True},
    }
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    signals = np.ascontiguousarray(work.training[:, 0].transpose(1, 2, 0))
    solver = ConvBPDNDictLearn(first, signals, work.threshold, options, dmethod="cns")
    start = time.process_time()
    filters = solver.solve()
    return filters.squeeze().transpose(2, 0, 1)[:, None], time.process_time() - start


def by_scikit_learn(work: Work, seed: int) -> tuple[np.ndarray, float]:
    learner = MiniBatchDictionaryLearning(work.atoms, alpha=work.threshold, random_state=seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return learner.fit(work.training).components_, time.process_time() - start


def by_spams(work: Work, seed: int) -> tuple[np.ndarray, float]:
    """SPAMS takes no seed, so the seed shuffles the signals instead."""
    signals = np.random.default_rng(seed).permutation(work.training).T
    settings = {"K": work.atoms, "lambda1": work.threshold, "iter": 1000, "batchsize": 512}
    start = time.process_time()
    atoms = spams.trainDL(signals, numThreads=1, verbose=False, **settings)
    return atoms.T, time.process_time() - start


WORKS = {"filters": filter_work, "patches": patch_work}
PEERS: dict[str, dict[str, Callable]] = {
    "filters": {"SPORCO": by_sporco},
    "patches": {"SPAMS": by_spams, "scikit-learn": by_scikit_learn},
}


def on_one_thread(peer: Callable, work: Work, seed: int) -> tuple[np.ndarray, float]:
    with threadpool_limits(1):
        return peer(work, seed)


def cached(peer: Callable, work: Work, seed: int, file: Path | None) -> tuple[np.ndarray, float]:
    if file is not None and file.exists():
        with np.load(file) as stored:
            return stored["atoms"], float(stored["seconds"])
    atoms, seconds = in_new_process(on_one_thread, peer, work, seed)
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, atoms=atoms, seconds=seconds)
    return atoms, seconds


def scored(work: Work, atoms: np.ndarray, seconds: float) -> tuple[float, float, float]:
    return seconds, *(score(atoms, each, work.threshold) for each in (work.training, work.held_out))


def timed_runs(work: Work, seed: int, least: float) -> list[tuple[float, float]]:
    """Raise ``max_iter`` until the objective is at most ``least``. Return each time and value."""
    runs = []
    for limit in np.round((3 if work.kernel else 50) * 1.4 ** np.arange(10)):
        atoms, seconds = ours(work, seed, max_iter=int(limit), tol=0)
        runs.append((seconds, score(atoms, work.training, work.threshold)))
        if runs[-1][1] <= least:
            break
    return runs


def compare(name: str, seeds: range, peer_seeds: range, keep: Path | None) -> None:
    work = WORKS[name](list(map(grey, TRAINING)), list(map(grey, HELD_OUT)))
    ours(work, 0, max_time=0.1)  # warm up
    results = {
        label: [
            scored(work, *cached(peer, work, seed, keep and keep / f"{label} {seed}.npz"))
            for seed in peer_seeds
        ]
        for label, peer in PEERS[name].items()
    }
    targets = {label: statistics.mean(run[1] for run in runs) for label, runs in results.items()}
    curves = [timed_runs(work, seed, min(targets.values())) for seed in seeds]
    results["deepadmm"] = [scored(work, *ours(work, seed)) for seed in seeds]
    header(name, "seconds", "training", "held out", "deepadmm to that objective, s", "speed-up")
    for label, runs in results.items():
        seconds, training, held_out = np.mean(runs, 0).tolist()
        race = ["", ""]
        if label in targets:
            times = [next((r[0] for r in curve if r[1] <= training), np.inf) for curve in curves]
            mean = statistics.mean(times)
            race = [f"{mean:.2g} ({min(times):.2g} to {max(times):.2g})", f"{seconds / mean:.0f}×"]
        row(label, seconds, f"{training:,.2f}", f"{held_out:,.2f}", *race)
    slowest, *worst = np.max(results["deepadmm"], 0).tolist()
    row("deepadmm, worst of the seeds", slowest, *(f"{each:,.2f}" for each in worst), "", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder that caches the peers' results")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(describe_kernel())
    for name in arguments.only:
        compare(name, range(arguments.seeds), range(arguments.peer_seeds), arguments.keep)


if __name__ == "__main__":
    main()
