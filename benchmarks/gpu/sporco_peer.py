"""Time SPORCO's ``ConvBPDN`` at its best ρ, on CuPy for a GPU and on NumPy otherwise."""

import importlib
from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.gpu.bench import Bench
from benchmarks.problems import Problem, as_sporco_filters, as_sporco_signal

_FIRST_RHO, _RHO_STEP, _MOST_ITERATIONS = 2.0, 2**0.5, 1000


class Peer:
    """Runs SPORCO on one problem. A fixed ρ switches its statistics off, and None adapts ρ."""

    def __init__(self, problem: Problem, is_gpu: bool) -> None:
        arrays = importlib.import_module("cupy" if is_gpu else "numpy")
        # Without a working CuPy, SPORCO would silently fall back to NumPy.
        if is_gpu and not importlib.import_module("sporco.cupy").cupy_enabled():
            raise ImportError("sporco.cupy finds no working CuPy")
        package = "sporco.cupy.admm" if is_gpu else "sporco.admm"
        self.kind = importlib.import_module(f"{package}.cbpdn").ConvBPDN
        self.problem, atoms = problem, problem.atoms.cpu()
        self.filters = arrays.asarray(as_sporco_filters(atoms))
        self.signal = arrays.asarray(as_sporco_signal(problem.signals.cpu(), atoms))

    def solved(self, rho: float | None, iterations: int) -> Any:
        options: dict[str, Any] = {"Verbose": False, "MaxMainIter": iterations, "RelStopTol": 0.0}
        options |= {"RelaxParam": 1.8, "HighMemSolve": True, "FastSolve": True}
        if rho is not None:
            options |= {"rho": rho, "AutoRho": {"Enabled": False}}
        settings = self.kind.Options(options)
        solver = self.kind(self.filters, self.signal, self.problem.threshold, settings, dimK=0)
        solver.solve()
        return solver

    def objective(self, solver: Any) -> float:
        codes = torch.from_dlpack(solver.getcoef())
        if codes.dtype != torch.float32:
            raise TypeError(f"SPORCO worked in {codes.dtype}, and deepadmm in float32.")
        size = self.problem.signals.shape[2:]
        return self.problem.objective(codes.reshape(1, *size, -1).movedim(-1, 1))

    def iterations_to(self, target: float, rho: float | None, most: int) -> int | None:
        """Return the first iteration that meets the target, or None if it is beyond ``most``."""
        solver, done = self.solved(rho, 1), 1
        while not (excess := self.objective(solver) / target - 1) <= 0:
            steps = 5 if excess > 5 * self.problem.gap else 1
            if done + steps > most:
                return None
            solver.opt["MaxMainIter"] = steps
            solver.solve()
            done += steps
        return done

    def search(self, target: float) -> dict[float, int | None]:
        """Return the iterations at each ρ, searching both ways until two in a row are no better."""
        found: dict[float, int | None] = {}
        least = _MOST_ITERATIONS
        for power, direction in ((0, 1), (-1, -1)):
            misses = 0
            while misses < 2:
                rho = round(_FIRST_RHO * _RHO_STEP**power, 4)
                found[rho] = count = self.iterations_to(target, rho, least)
                misses = 0 if count is not None and count < least else misses + 1
                least, power = count or least, power + direction
        return dict(sorted(found.items()))


def best_times(problem: Problem, target: float, bench: Bench) -> Iterator[float]:
    """Yield the time in ms at the best fixed ρ, then the better of that and the adaptive ρ."""
    peer = Peer(problem, bench.is_gpu)
    found = peer.search(target)
    bench.report(sporco_iterations_by_rho={rho: n or "given up" for rho, n in found.items()})
    reached = [(count, rho) for rho, count in found.items() if count is not None]
    if not reached:
        raise ArithmeticError(f"SPORCO does not meet the target in {_MOST_ITERATIONS} iterations.")
    count, rho = min(reached)
    fixed = bench.milliseconds(lambda: peer.solved(rho, count), 3)
    bench.report(sporco_rho=rho, sporco_iterations=count, sporco_ms=fixed)
    yield fixed
    # An adaptive iteration does more work than a fixed one, so it can only win with fewer.
    if (fewer := peer.iterations_to(target, None, count)) is not None:
        adaptive = bench.milliseconds(lambda: peer.solved(None, fewer), 3)
        bench.report(adaptive_sporco_iterations=fewer, adaptive_sporco_ms=adaptive)
        yield min(fixed, adaptive)
