"""deepadmm, SPORCO, SPAMS and scikit-learn: the time to one objective, set-up included.

python -m benchmarks.peers [--only WORD...] [--seeds 3]

Everything is float32 on 2 threads. deepadmm runs ``solve`` with its defaults, and only its
iteration limit is set: to the first iteration that meets the target. Each peer gets the fastest of
its settings on the first seed.
"""

import argparse
import bisect
import math
import os
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import spams
import sporco.fft
import torch
from sklearn.decomposition import sparse_encode
from sporco.admm import cbpdn
from threadpoolctl import threadpool_limits

from benchmarks.measure import header, in_new_process, row, seconds
from benchmarks.problems import Problem, dense, long_signal, photograph

THREADS = 2
CONVOLUTIONAL = {
    "grey, 64 filters of 8×8": photograph,
    "colour": partial(photograph, filters="RGB:8x8x3x64"),
    "12×12 filters": partial(photograph, filters="G:12x12x72"),
    "mask, half the pixels": partial(photograph, keep=0.5),
    "1-D, 32,768 samples": long_signal,
}
DENSE = {
    "dense 64×256, 10,000 signals": partial(dense, size=64, atoms=256, count=10_000),
    "dense 250×500, 2,000 signals": partial(dense, size=250, atoms=500, count=2000),
}


def ours(problem: Problem, target: float) -> tuple[int, float, float]:
    """The iterations and seconds to the target, and the seconds when no limit is set."""
    start = time.perf_counter()
    history = problem.solve().history
    unlimited = time.perf_counter() - start
    reached = int(history.iteration[history.objective.sum(1) <= target][0])

    def meets(limit: int) -> bool:
        return problem.objective(problem.solve(max_iterations=limit).codes[0]) <= target

    limit = bisect.bisect_left(range(reached + 1), True, max(reached - 10, 1), key=meets)
    return limit, seconds(lambda: problem.solve(max_iterations=limit)), unlimited


def sporco_solver(problem: Problem, rho: float | None, decoupled: bool):
    """With a fixed ρ, every statistic is off. Without one, SPORCO adapts ρ, its default."""
    kernel = problem.atoms.shape[2:]
    # SPORCO's origin is the first tap, so shifting the data makes its codes the same as ours.
    shift, axes = [(taps - 1) // 2 for taps in kernel], list(range(2, problem.atoms.ndim))

    def laid_out(values: torch.Tensor) -> np.ndarray:
        return values.roll(shift, axes)[0].movedim(0, -1).squeeze(-1).float().numpy().copy()

    D = problem.atoms.movedim((1, 0), (-2, -1)).squeeze(-2).numpy().copy()
    kind = cbpdn.ConvBPDNMaskDcpl if decoupled else cbpdn.ConvBPDN
    options = {"Verbose": False, "MaxMainIter": 1, "RelStopTol": 0.0, "RelaxParam": 1.8}
    if rho is not None:
        options |= {"rho": rho, "FastSolve": True, "AutoRho": {"Enabled": False}}
    layout = {"opt": kind.Options(options), "dimK": 0, "dimN": len(kernel)}
    if problem.mask is None:
        return kind(D, laid_out(problem.signals), problem.threshold, **layout)
    S, W = laid_out(problem.signals * problem.mask), laid_out(problem.mask)
    if decoupled:
        return kind(D, S, problem.threshold, W, **layout)
    return cbpdn.AddMaskSim(kind, D, S, W, problem.threshold, **layout)


def sporco_time(
    problem: Problem, target: float, setting: tuple, patience: float
) -> tuple[float, int]:
    """Seconds and iterations to the target. The clock stops while the objective is measured."""
    sporco_solver(problem, *setting).solve()  # FFTW plans its transforms, off the clock
    start, iterations, gap = time.perf_counter(), 0, math.inf
    solver = sporco_solver(problem, *setting)
    elapsed, options = time.perf_counter() - start, getattr(solver, "cbpdn", solver).opt
    while gap > 0:
        if elapsed > patience:
            return math.inf, iterations
        options["MaxMainIter"] = steps = 10 if gap > 5 * problem.gap else 2
        start = time.perf_counter()
        solver.solve()
        elapsed, iterations = elapsed + time.perf_counter() - start, iterations + steps
        codes = solver.getcoef().reshape(1, *problem.signals.shape[2:], -1)
        gap = problem.objective(torch.from_numpy(codes).movedim(-1, 1)) / target - 1
    return elapsed, iterations


def convolutional_row(name: str, make: Callable[[int], Problem], seeds: int) -> None:
    figures, settings = [], None
    for problem in map(make, range(seeds)):
        target, best = problem.target(), (120.0, 0, None)
        forms = [False] if problem.mask is None else [False, True]
        for setting in settings or [(rho, form) for form in forms for rho in (2.0, 4.0, 0.5, None)]:
            best = min(best, (*sporco_time(problem, target, setting, best[0]), setting))
        settings = [best[2]]
        figures.append([*ours(problem, target), best[1], best[0]])
    means, ratios = np.mean(figures, axis=0), [each[4] / each[1] for each in figures]
    label = f"ρ = {best[2][0] or 'adaptive'}" + ", decoupled" * best[2][1]
    row(name, *means.tolist(), label, _ratios(ratios))


def spams_time(problem: Problem, target: float) -> tuple[float, float]:
    """Its best seconds, and how far its objective is above the optimum."""
    X, D = np.asfortranarray(problem.signals.numpy().T), np.asfortranarray(problem.atoms.numpy())
    lars = partial(spams.lasso, X, D=D, lambda1=problem.threshold, mode=2, numThreads=THREADS)
    times = []
    for threads, cholesky in ((THREADS, False), (1, False), (1, True)):
        with threadpool_limits(threads, "blas"):
            start, codes = time.perf_counter(), lars(cholesky=cholesky)
            times.append((time.perf_counter() - start, codes))
    best, codes = min(times, key=lambda pair: pair[0])
    value = problem.objective(torch.from_numpy(codes.toarray().T))
    return best, value / target * (1 + problem.gap) - 1


def scikit_learn_time(problem: Problem) -> float:
    """It codes one signal after another, so a twentieth of them is timed."""
    signals, atoms = problem.signals.numpy()[::20], problem.atoms.numpy().T
    settings = {"algorithm": "lasso_cd", "alpha": problem.threshold, "n_jobs": THREADS}
    return 20 * seconds(lambda: sparse_encode(signals, atoms, **settings), 1)


def dense_row(name: str, make: Callable[[int], Problem], seeds: int) -> None:
    figures = []
    for problem in map(make, range(seeds)):
        target = problem.target()
        # Setting the BLAS threads for SPAMS would change PyTorch's too.
        figures.append([*ours(problem, target), *in_new_process(spams_time, problem, target)])
    ratios = _ratios([each[3] / each[1] for each in figures])
    row(name, *np.mean(figures, axis=0).tolist(), scikit_learn_time(problem), ratios)


def _ratios(ratios: list[float]) -> str:
    return f"{statistics.geometric_mean(ratios):.1f}× ({min(ratios):.1f} to {max(ratios):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of rows")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    # scikit-learn's fixed tolerance is below float32's rounding. Its workers read the variable.
    os.environ["PYTHONWARNINGS"] = "ignore:Objective did not converge"
    warnings.filterwarnings("ignore", "Objective did not converge")
    torch.set_num_threads(THREADS)
    sporco.fft.pyfftw_threads = THREADS
    shared = "work", "iterations", "deepadmm, s", "with no limit, s"
    tables = [
        (CONVOLUTIONAL, convolutional_row, ("SPORCO iterations", "SPORCO, s", "its setting")),
        (DENSE, dense_row, ("SPAMS, s", "its gap", "scikit-learn, s")),
    ]
    for problems, measure, columns in tables:
        header(*shared, *columns, "speed-up")
        for name, make in problems.items():
            if any(word in name for word in arguments.only):
                measure(name, make, arguments.seeds)


if __name__ == "__main__":
    main()
