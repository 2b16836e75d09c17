"""Measure training, solve, fixed iterations and denoise on a GPU, and compare them with targets.

Every variant runs in a process of its own, under a time limit, so that a failure affects only that
variant. Without a GPU, the same code runs at a small size, and its results say nothing about a GPU.
The exit status is 1 if a variant failed. A missed target does not change it.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.gpu import machine, plan
from benchmarks.gpu.isolation import run_variant
from benchmarks.gpu.report import Report


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    result.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(os.environ.get("OUT") or "runs/gpu-benchmark"),
        help="the folder for figures and profiles (default: $OUT, or else runs/gpu-benchmark)",
    )
    result.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="NAME",
        choices=[*plan.ROWS, *(variant.name for variant in plan.VARIANTS)],
        help="the rows or variants to measure: %(choices)s",
    )
    result.add_argument(
        "--compile-step",
        action="store_true",
        help=f"also train with model.compile=step, and allow {plan.COMPILE_STEP.seconds} s more",
    )
    result.add_argument(
        "--seconds",
        type=float,
        help=f"the time limit of the whole command (default: {plan.SECONDS})",
    )
    result.add_argument("--device", choices=["cuda", "cpu"], help="default: cuda, if there is one")
    return result


def main(words: Sequence[str] | None = None) -> int:
    start, arguments = time.monotonic(), parser().parse_args(words)
    device = arguments.device or machine.best_device()
    if device == "cuda" and machine.best_device() != "cuda":
        parser().error("--device cuda needs a GPU, and PyTorch finds none")
    if arguments.seconds is not None and not arguments.seconds > 0:
        parser().error(f"--seconds must be positive, got {arguments.seconds}")
    variants = plan.chosen(arguments.only, device, compile_step=arguments.compile_step)
    deadline = start + (arguments.seconds or plan.default_seconds(variants))
    report = Report(arguments.output, machine.describe(device))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for index, variant in enumerate(variants):
            limit = plan.time_limit(variants[index:], deadline - time.monotonic())
            outcome = run_variant(variant, device, Path(scratch), limit)
            report.add(outcome)
            print(f"{variant.name}: {outcome.status} after {outcome.seconds:.0f} s", flush=True)
    print(f"\n{report.summary()}\nThe figures and profiles are in {arguments.output}.")
    return int(any(outcome.is_failure for outcome in report.outcomes))


if __name__ == "__main__":
    sys.exit(main())
