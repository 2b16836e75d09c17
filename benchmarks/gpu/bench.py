"""The tools that every row uses: a clock that waits for the device, and a file for the results."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.gpu import profiles
from benchmarks.gpu.isolation import FIGURES, read_figures
from benchmarks.measure import seconds


class Bench:
    def __init__(self, device: str, folder: str) -> None:
        self.device, self.folder, self.is_gpu = device, Path(folder), device == "cuda"

    def clock(self) -> float:
        """Wait for the work that is queued on the device, and return the time."""
        if self.is_gpu:
            torch.cuda.synchronize()
        return time.perf_counter()

    def milliseconds(self, work: Callable[[], object], repeats: int) -> float:
        """Return the median time after one warm-up run. On a CPU, time only one run."""
        return 1000 * seconds(work, repeats if self.is_gpu else 1, self.clock)

    def report(self, **figures: Any) -> None:
        """Save results immediately, in case of a crash. The key ``figure`` has the target."""
        staged = self.folder / "staged.json"
        staged.write_text(json.dumps(read_figures(self.folder) | figures), encoding="utf-8")
        staged.replace(self.folder / FIGURES)

    def profile(self, work: Callable[[], object]) -> None:
        """Save a trace of one call, and the table of its kernels."""
        with profiles.profiler(self.is_gpu, with_host=True) as profiler:
            work()
            self.clock()
        profiles.save(profiler, self.folder, self.is_gpu)


def allow_tf32(allowed: bool) -> None:
    """Switch TF32 on or off for CUDA's matrix products and convolutions."""
    torch.backends.cuda.matmul.allow_tf32 = allowed
    torch.backends.cudnn.allow_tf32 = allowed


def relative_error(found: Tensor, wanted: Tensor) -> float:
    return float((found.double() - wanted.double()).norm() / wanted.double().norm())
