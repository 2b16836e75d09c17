"""Time ``solve`` and SPORCO to within 0.1% of the optimum, including set-up.

Both work in float32 without TF32, on data that is already on the device, and one function scores
their codes. Each stops at the first iteration that meets the target. Compilation, FFT plans and
cuDNN's choice of kernels are not timed.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import fft, ndimage

from benchmarks.gpu import sporco_peer
from benchmarks.gpu.bench import Bench, allow_tf32
from benchmarks.problems import Problem, crop, photograph

_SIDE, _SMALL_SIDE = 512, 24


@torch.no_grad()
def measure(variant: str, bench: Bench) -> None:
    allow_tf32(False)
    torch.backends.cudnn.benchmark = True
    side = _SIDE if bench.is_gpu else _SMALL_SIDE
    try:
        problem, has_sporco = photograph(0, side=side), True
    except ImportError as error:
        bench.report(no_peer=f"SPORCO cannot be imported ({error}), so the filters are a DCT basis")
        problem, has_sporco = _without_sporco(side), False
    problem = replace(
        problem, atoms=problem.atoms.to(bench.device), signals=problem.signals.to(bench.device)
    )
    reference = problem.solve(tol=2e-5, max_iterations=2000)
    optimum = problem.objective(*reference.codes)
    target = optimum * (1 + problem.gap)
    bench.report(
        size=f"{side}×{side}, 64 filters of 8×8",
        reference_iterations=reference.iterations,
        proven_gap_of_reference=float(reference.gap) / optimum,
    )
    if not float(reference.gap) <= problem.gap * optimum:
        raise ArithmeticError(f"The reference is not close to the optimum. {reference.message}")

    iterations = problem.iterations_to(target)
    solve = partial(problem.solve, max_iterations=iterations)
    if not problem.objective(*solve().codes) <= target:
        raise ArithmeticError(f"solve does not meet the target in {iterations} iterations.")
    ours = bench.milliseconds(solve, 7)
    plain = bench.milliseconds(problem.solve, 3)
    bench.report(iterations=iterations, deepadmm_ms=ours, plain_solve_ms=plain)
    try:
        for theirs in sporco_peer.best_times(problem, target, bench) if has_sporco else ():
            bench.report(figure=theirs / ours)
    except ImportError as error:
        bench.report(no_peer=f"SPORCO's solver cannot be imported ({error})")
    finally:
        # This comes last, since a profiler that has once run may slow every later launch.
        bench.profile(solve)


def _without_sporco(side: int) -> Problem:
    """Return a problem of the same size without SPORCO's dictionary or its low-pass filter."""
    image = crop(np.random.default_rng(0), 0, side, colour=False)[..., 0]
    detail = torch.from_numpy(image - ndimage.gaussian_filter(image, 3))
    cosines = fft.dct(np.eye(8), axis=0, norm="ortho")
    atoms = torch.from_numpy(np.kron(cosines, cosines)).reshape(64, 1, 8, 8)
    return Problem(atoms.float(), detail[None, None].float(), 0.05, 1e-3)
