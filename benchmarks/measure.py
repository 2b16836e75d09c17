"""Helpers that the benchmarks share for timing, peak memory and printing tables."""

import math
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def seconds(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    """Return the median time of ``work``, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = clock()
        work()
        times.append(clock() - start)
    return statistics.median(times[1:])


def fastest(time_with: Callable[..., tuple[float, int]], settings: list, limit: float) -> tuple:
    """Return the best (seconds, iterations, setting). A run stops once it is slower than that."""
    best = (math.inf, 0, settings[0])
    for setting in settings:
        found = (*time_with(setting, min(limit, best[0])), setting)
        best = found if found[0] < best[0] else best
    return best


def megabytes(field: str = "VmHWM") -> float:
    """Return the peak resident memory of this Linux process, or the current one for "VmRSS"."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def in_new_process(function: Callable, *arguments: object):
    """Call ``function`` in a new process, which is the only way to reset the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) and cell < 100 else cell for cell in cells)
    print(
        "|",
        " | ".join(f"{t:,.0f}" if isinstance(t, float) else str(t) for t in texts),
        "|",
        flush=True,
    )
