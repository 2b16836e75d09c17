"""Read from a ``torch.profiler`` trace how long a device was busy, and with which kernels."""

import gzip
import json
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from torch.profiler import ProfilerActivity, profile

from benchmarks.gpu.isolation import KERNELS, TRACE

_LISTED, _NAME_LENGTH = 25, 160


class Kernel(NamedTuple):
    """One run of a kernel. The times are in milliseconds."""

    name: str
    start: float
    duration: float


def profiler(is_gpu: bool, *, with_host: bool) -> profile:
    """Create a profiler. ``with_host`` slows the host down, so the GPU is idle for longer."""
    activities = [ProfilerActivity.CUDA] if is_gpu else []
    return profile(activities=[*activities, *[ProfilerActivity.CPU] * (with_host or not is_gpu)])


def save(finished: profile, folder: Path, is_gpu: bool) -> list[Kernel]:
    """Write the gzipped trace and the table of kernels. On a CPU, list the operators."""
    plain = folder / "trace.json"
    finished.export_chrome_trace(str(plain))
    text = plain.read_bytes()
    (folder / TRACE).write_bytes(gzip.compress(text, compresslevel=4))
    trace = json.loads(text.decode(errors="replace"), strict=False)
    kernels = kernels_in(trace, "kernel" if is_gpu else "cpu_op")
    (folder / KERNELS).write_text(table(kernels), encoding="utf-8")
    return kernels


def kernels_in(trace: dict[str, Any], category: str) -> list[Kernel]:
    """Return the trace's kernels, without copies and without annotations, which span idle time."""
    events = (each for each in trace["traceEvents"] if each.get("cat") == category)
    kernels = [Kernel(each["name"], each["ts"] / 1000, each["dur"] / 1000) for each in events]
    if not kernels:
        raise RuntimeError(f"The profiler recorded no event of the category {category!r}.")
    return kernels


def busy_milliseconds(kernels: Iterable[Kernel]) -> float:
    """Return the length of the union of the intervals. Kernels on two streams may overlap."""
    total, covered = 0.0, -math.inf
    for _, start, duration in sorted(kernels, key=lambda kernel: kernel.start):
        total += max(duration - max(covered - start, 0), 0)
        covered = max(covered, start + duration)
    return total


def table(kernels: list[Kernel]) -> str:
    durations = defaultdict(list)
    for kernel in kernels:
        durations[kernel.name].append(kernel.duration)
    span = max(k.start + k.duration for k in kernels) - min(k.start for k in kernels)
    lines = [
        f"{len(kernels):,} kernels ran for {busy_milliseconds(kernels):.2f} of {span:.2f} ms.",
        "",
        "| Total, ms | Calls | Kernel |",
        "|---|---|---|",
    ]
    for name, each in sorted(durations.items(), key=lambda item: -sum(item[1]))[:_LISTED]:
        lines.append(f"| {sum(each):.3f} | {len(each)} | `{_shortened(name)}` |")
    return "\n".join(lines) + "\n"


def _shortened(name: str) -> str:
    """Remove common namespaces, so that the distinctive part of a kernel's name fits."""
    for word in ("void ", "at::native::", "(anonymous namespace)::", "at::", "c10::", "std::"):
        name = name.replace(word, "")
    return name[:_NAME_LENGTH]
