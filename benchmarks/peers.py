"""Time deepadmm and other solvers (the peers) to the same objective value, including set-up.

python -m benchmarks.peers [--only WORD...] [--seeds 3]

Everything is float32 on 2 threads. deepadmm runs ``solve`` with its defaults, except that it
stops at the first iteration that meets the target. Each peer gets the setting that is fastest on
the first seed.
"""

import argparse
import math
import os
import statistics
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import sporco.fft
import torch

from benchmarks import rivals
from benchmarks.limits import least_seconds, multiplications_per_second
from benchmarks.measure import fastest, header, in_new_process, row, seconds
from benchmarks.problems import Problem, dense, long_signal, photograph, two_layers
from deepadmm.backends.native.library import describe_kernel

CONVOLUTIONAL = {
    "grey, 64 filters of 8×8": photograph,
    "colour": partial(photograph, filters="RGB:8x8x3x64"),
    "12×12 filters": partial(photograph, filters="G:12x12x72"),
    "mask, half the pixels": partial(photograph, keep=0.5),
    "1-D, 32,768 samples": long_signal,
    "1-D, non-negative": partial(long_signal, positive=True),
}
# FISTA's step sizes, as multiples of the safe 1/L. Sparse codes often allow longer steps.
_STEP_FACTORS = [2, 1, 4]
LAYERED = {"two convolutional layers": two_layers}
DENSE = {
    "dense 64×256, 10,000 signals": partial(dense, size=64, atoms=256, count=10_000),
    "dense 250×500, 2,000 signals": partial(dense, size=250, atoms=500, count=2000),
}


def ours(problem: Problem, target: float) -> tuple[int, float, float, float]:
    """Return the iterations and time to the target, its lower bound, and a default solve's time."""
    limit = problem.iterations_to(target)
    timed = seconds(lambda: problem.solve(max_iterations=limit), 5)
    return limit, timed, least_seconds(problem, limit), seconds(problem.solve)


def convolutional_row(name: str, make: Callable[[int], Problem], seeds: int) -> None:
    figures, settings, others = [], None, []
    for problem in map(make, range(seeds)):
        target = problem.target()
        forms = [False] if problem.mask is None else [False, True]
        every = [(rho, form) for form in forms for rho in (2.0, 4.0, 0.5, None)]
        best = fastest(partial(rivals.sporco_time, problem, target), settings or every, 120)
        settings = [best[2]]
        figures.append([*ours(problem, target), best[1], best[0]])
        if not others:  # these run on the first seed only, and FISTA stops at SPORCO's time
            fista = fastest(partial(rivals.fista_time, problem, target), _STEP_FACTORS, best[0])[0]
            descent = (
                rivals.alphacsc_time(problem, target)[0] if problem.shrinkage == "relu" else None
            )
            others = [_versus(fista, best[0], figures[0][1]), _versus(descent, 0, figures[0][1])]
    label = f"ρ = {best[2][0] or 'adaptive'}" + ", decoupled" * best[2][1]
    row(name, *np.mean(figures, axis=0).tolist(), label, *_speed_ups(figures, 5), *others)


def layered_row(name: str, make: Callable[[int], Problem], seeds: int) -> None:
    figures = []
    for problem in map(make, range(seeds)):
        target = problem.target()
        best = fastest(partial(rivals.fista_time, problem, target), [*_STEP_FACTORS, 8, 16], 60)
        figures.append([*ours(problem, target), best[1], best[0]])
    row(name, *np.mean(figures, axis=0).tolist(), f"{best[2]} / L", *_speed_ups(figures, 5))


def dense_row(name: str, make: Callable[[int], Problem], seeds: int) -> None:
    figures = []
    for problem in map(make, range(seeds)):
        target = problem.target()
        # Setting the BLAS threads for SPAMS would change PyTorch's too.
        figures.append(
            [*ours(problem, target), *in_new_process(rivals.spams_time, problem, target)]
        )
    means = np.mean(figures, axis=0).tolist()
    row(name, *means, rivals.scikit_learn_time(problem), *_speed_ups(figures, 4))


def _versus(theirs: float | None, limit: float, own: float) -> str:
    if theirs is None:
        return ""
    return f"{theirs:.3g} s, {theirs / own:.1f}×" if theirs < math.inf else f"over {limit:.3g} s"


def _speed_ups(figures: list[list[float]], column: int) -> list[str]:
    """Format the speed-up of the solve that stops at the target, and that of a default solve."""
    return [_ratios([each[column] / each[own] for each in figures]) for own in (1, 3)]


def _ratios(ratios: list[float]) -> str:
    return f"{statistics.geometric_mean(ratios):.1f}× ({min(ratios):.1f} to {max(ratios):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="run rows with any of these words")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    # scikit-learn's fixed tolerance is below float32's rounding. Its workers read the variable.
    os.environ["PYTHONWARNINGS"] = "ignore:Objective did not converge"
    warnings.filterwarnings("ignore", "Objective did not converge")
    torch.set_num_threads(rivals.THREADS)
    sporco.fft.pyfftw_threads = rivals.THREADS
    print(
        f"{describe_kernel()}; {multiplications_per_second() / 1e9:.0f} G multiplications a second"
    )
    shared = "work", "iterations", "deepadmm, s", "lower bound, s", "default solve, s"
    ratios = "speed-up", "of a default solve"
    sporco_columns = "SPORCO iterations", "SPORCO, s", "its setting", *ratios, "FISTA", "alphacsc"
    tables = [
        (CONVOLUTIONAL, convolutional_row, sporco_columns),
        (LAYERED, layered_row, ("FISTA iterations", "FISTA, s", "its step", *ratios)),
        (DENSE, dense_row, ("SPAMS, s", "its gap", "scikit-learn, s", *ratios)),
    ]
    for problems, measure, columns in tables:
        header(*shared, *columns)
        for name, make in problems.items():
            if any(word in name for word in arguments.only):
                measure(name, make, arguments.seeds)


if __name__ == "__main__":
    main()
