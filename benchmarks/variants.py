"""Time deepadmm and SPORCO's other classes to the same objective value, including set-up.

python -m benchmarks.variants [--only WORD...] [--seed 0] [--threads 2] [--cache FOLDER]

The data is float32. deepadmm runs ``solve`` with its defaults, apart from the iteration limit.
SPORCO gets the fastest of its settings.
"""

import argparse
import bisect
import functools
import math
import time
from collections.abc import Callable
from functools import partial

import joblib
import sporco.fft
import torch

from benchmarks import variant_problems as problems
from benchmarks.measure import fastest, header, row, seconds
from deepadmm.backends.native.library import describe_kernel

VARIANTS = {
    each.kind.__name__: each
    for each in (
        problems.ElasticNet,
        problems.Joint,
        problems.Smooth,
        problems.Ball,
        problems.ImpulseNoise,
    )
}
GAP = 1e-3
_TIME_LIMIT, _MOST_ITERATIONS = 600.0, 4096


def clock() -> Callable[[], float]:
    """Return the clock. On one thread it is processor time, which a busy machine distorts less."""
    return time.process_time if torch.get_num_threads() == 1 else time.perf_counter


@functools.cache
def problem_for(name: str, seed: int, side: int) -> problems.Variant:
    return VARIANTS[name](seed, side)


def optimum_of(name: str, seed: int, side: int) -> float:
    return problem_for(name, seed, side).optimum()


def ours(problem: problems.Variant, target: float) -> tuple[int, float]:
    """Return the iterations and seconds that deepadmm needs to meet the target."""

    def meets(limit: int) -> bool:
        return problem.score(*problem.answer(max_iterations=limit)) <= target

    enough = 32
    while not meets(enough):
        if (enough := 2 * enough) > _MOST_ITERATIONS:
            return _MOST_ITERATIONS, math.inf
    limits = range(enough // 2, enough + 1, enough // 32)
    limit = limits[bisect.bisect_left(limits, True, hi=len(limits) - 1, key=meets)]
    return limit, seconds(lambda: problem.answer(max_iterations=limit), clock=clock())


def sporco_time(
    which: tuple[str, int, int], threads: int, target: float, rho: float | None, time_limit: float
) -> tuple[float, int]:
    """Return SPORCO's seconds and iterations to the target. Scoring its codes is not timed."""
    problem, now, sporco.fft.pyfftw_threads = problem_for(*which), clock(), threads
    problem.sporco(rho).solve()  # FFTW plans its transforms before the timing
    start, iterations, gap = now(), 0, math.inf
    solver = problem.sporco(rho)
    elapsed = now() - start
    while gap > 0:
        if elapsed > time_limit:
            return math.inf, iterations
        solver.opt["MaxMainIter"] = steps = 10 if gap > 5 * GAP else max(iterations // 50, 2)
        start = now()
        solver.solve()
        elapsed, iterations = elapsed + now() - start, iterations + steps
        gap = problem.score(*problem.sporco_answer(solver)) / target - 1
    return elapsed, iterations


def variant_row(name: str, arguments: argparse.Namespace) -> None:
    cached = joblib.Memory(arguments.cache, verbose=0).cache
    which = name, arguments.seed, arguments.side
    problem, target = problem_for(*which), cached(optimum_of)(*which) * (1 + GAP)
    time_with = partial(cached(sporco_time), which, arguments.threads, target)
    theirs, their_iterations, rho = fastest(time_with, [*problem.rhos, None], _TIME_LIMIT)
    iterations, own = ours(problem, target)
    start, result = clock()(), problem.solve()
    plain = clock()() - start
    row(
        f"`{name}`",
        *(iterations, own, their_iterations, theirs, f"ρ = {rho or 'adaptive'}"),
        f"{theirs / own:.1f}×",
        f"{result.iterations}{'' if result.converged.all() else ', not converged'}",
        plain,
        f"{theirs / plain:.1f}×",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="run rows with any of these words")
    parser.add_argument("--seed", type=int, default=0, help="chooses the photograph and its crop")
    parser.add_argument("--threads", type=int, default=2, help="with 1, times are processor time")
    parser.add_argument("--side", type=int, default=256, help="the side of the crop, up to 299")
    parser.add_argument("--cache", help="a folder that caches the optima and SPORCO's times")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(describe_kernel())
    theirs = "SPORCO iterations", "SPORCO, s", "its setting", "speed-up"
    plain = "a default solve's iterations", "default solve, s", "its speed-up"
    header("SPORCO's class", "iterations", "deepadmm, s", *theirs, *plain)
    for name in VARIANTS:
        if any(word in name for word in arguments.only):
            variant_row(name, arguments)


if __name__ == "__main__":
    main()
