"""Time other solvers to a target objective value. Evaluating the objective is not timed."""

import math
import time
from functools import partial

import numpy as np
import spams
import torch
from alphacsc.update_z_multi import update_z_multi
from sklearn.decomposition import sparse_encode
from sporco.admm import cbpdn
from threadpoolctl import threadpool_limits

from benchmarks.measure import seconds
from benchmarks.problems import Problem, as_sporco_filters, as_sporco_signal

THREADS = 2


def sporco_solver(problem: Problem, rho: float | None, decoupled: bool):
    """Build SPORCO's solver. A fixed ρ switches its statistics off, and None lets it adapt ρ."""
    kernel = problem.atoms.shape[2:]
    D, laid_out = as_sporco_filters(problem.atoms), partial(as_sporco_signal, atoms=problem.atoms)
    kind = cbpdn.ConvBPDNMaskDcpl if decoupled else cbpdn.ConvBPDN
    options = {"Verbose": False, "MaxMainIter": 1, "RelStopTol": 0.0, "RelaxParam": 1.8}
    options["NonNegCoef"] = problem.shrinkage == "relu"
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
    problem: Problem, target: float, setting: tuple, time_limit: float
) -> tuple[float, int]:
    """Return the seconds and iterations that SPORCO needs to meet the target."""
    sporco_solver(problem, *setting).solve()  # FFTW plans its transforms before the timing
    start, iterations, gap = time.perf_counter(), 0, math.inf
    solver = sporco_solver(problem, *setting)
    elapsed, options = time.perf_counter() - start, getattr(solver, "cbpdn", solver).opt
    while gap > 0:
        if elapsed > time_limit:
            return math.inf, iterations
        options["MaxMainIter"] = steps = 10 if gap > 5 * problem.gap else 2
        start = time.perf_counter()
        solver.solve()
        elapsed, iterations = elapsed + time.perf_counter() - start, iterations + steps
        codes = solver.getcoef().reshape(1, *problem.signals.shape[2:], -1)
        gap = problem.objective(torch.from_numpy(codes).movedim(-1, 1)) / target - 1
    return elapsed, iterations


class Fista:
    """Accelerated proximal gradient on all layers' codes, with deepadmm's fastest convolutions."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.layers, self.zeros = problem, [], []
        shape = problem.signals.shape[1:]
        for dictionary, threshold, mu in problem.layers():
            ones = torch.ones(len(dictionary.atoms()))
            self.layers.append((dictionary.scaled_operator(shape, ones), threshold, mu))
            shape = dictionary.code_shape(shape)
            self.zeros.append(torch.zeros(1, *shape[1:], shape[0]).movedim(-1, 1))

    def gradients(self, codes: list, signals: torch.Tensor) -> list:
        found = []
        for (operator, _, mu), code, below in zip(
            self.layers, codes, [signals, *codes], strict=False
        ):
            error = mu * (operator.unpack(operator.synthesise(code)) - below)
            if found:
                found[-1].sub_(error)
            elif self.problem.mask is not None:
                error *= self.problem.mask
            found.append(operator.analyse(operator.pack(error)))
        return found

    def lipschitz(self) -> float:
        codes = [torch.randn_like(zero) for zero in self.zeros]
        for _ in range(30):
            size = math.hypot(*(float(code.norm()) for code in codes))
            codes = self.gradients([code / size for code in codes], 0 * self.problem.signals)
        return size

    def iterates(self, step: float):
        codes, ahead, momentum = self.zeros, [zero.clone() for zero in self.zeros], 1.0
        while True:
            slopes, earlier, codes = self.gradients(ahead, self.problem.signals), codes, []
            for point, slope, (_, threshold, _) in zip(ahead, slopes, self.layers, strict=True):
                point.sub_(slope, alpha=step)
                if self.problem.shrinkage == "relu":
                    codes.append(point.sub_(step * threshold).relu_())
                else:
                    codes.append(torch.nn.functional.softshrink(point, step * threshold))
            before, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            reach = 1 + (before - 1) / momentum
            ahead = [old.lerp(new, reach) for old, new in zip(earlier, codes, strict=True)]
            yield codes


@torch.no_grad()
def fista_time(
    problem: Problem, target: float, factor: float, time_limit: float
) -> tuple[float, int]:
    """Return the seconds and iterations with steps of ``factor`` / L. Finding L is not timed."""
    step, elapsed = factor / Fista(problem).lipschitz(), 0.0
    start, gap = time.perf_counter(), math.inf
    for count, codes in enumerate(Fista(problem).iterates(step), start=1):
        if count % (10 if gap > 2 * problem.gap else 2):
            continue
        elapsed += time.perf_counter() - start
        gap = problem.objective(*codes) / target - 1
        if gap <= 0:
            return elapsed, count
        if elapsed > time_limit or not gap < 1e3:
            break
        start = time.perf_counter()
    return math.inf, count


def alphacsc_time(problem: Problem, target: float) -> tuple[float, float]:
    """Time locally greedy coordinate descent, at the loosest tolerance that meets the target.

    It works in float64, and on one thread for one signal. Its compilation is not timed.
    """
    X, D = problem.signals.double().numpy(), problem.atoms.double().numpy()
    taps = D.shape[-1]

    def descend(tol: float) -> np.ndarray:
        settings = {"tol": tol, "max_iter": 10**9}
        return update_z_multi(X, D, problem.threshold, solver="lgcd", solver_kwargs=settings)[0]

    descend(1.0)
    for tol in 2e-2 * 0.7 ** np.arange(20):
        start, codes = time.perf_counter(), descend(tol)
        elapsed = time.perf_counter() - start
        placed = np.pad(codes, [(0, 0), (0, 0), ((taps - 1) // 2, taps // 2)])
        if problem.objective(torch.from_numpy(placed).float()) <= target:
            return elapsed, tol
    return math.inf, tol


def spams_time(problem: Problem, target: float) -> tuple[float, float]:
    """Return the best time of SPAMS, and the relative excess of its objective over the optimum."""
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
    """Extrapolate from a twentieth of the signals, since scikit-learn codes them one by one."""
    signals, atoms = problem.signals.numpy()[::20], problem.atoms.numpy().T
    settings = {"algorithm": "lasso_cd", "alpha": problem.threshold, "n_jobs": THREADS}
    return 20 * seconds(lambda: sparse_encode(signals, atoms, **settings), 1)
