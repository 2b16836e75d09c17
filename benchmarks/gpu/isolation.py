"""Run each variant in its own process, so that a hang or a CUDA error cannot affect the others."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.gpu.plan import Variant

FIGURES, TRACE, KERNELS, LOG = "figures.json", "trace.json.gz", "kernels.md", "log.txt"
DONE, FAILED, TIMED_OUT, SKIPPED = "done", "failed", "timed out", "skipped for lack of time"

_ROOT = Path(__file__).parents[2]
# A process cannot import PyTorch and measure anything in less time.
_LEAST_SECONDS = 5
_LOG_CHARACTERS = 4000


class Outcome(NamedTuple):
    """``figures`` holds whatever was reported before the process ended, and ``log`` its output."""

    variant: Variant
    status: str
    seconds: float
    figures: dict[str, Any]
    log: str
    folder: Path

    @property
    def is_failure(self) -> bool:
        return self.status == FAILED or (self.status != DONE and not self.variant.optional)


def folder_of(name: str, scratch: Path) -> Path:
    return scratch / name.replace(":", "-")


def read_figures(folder: Path) -> dict[str, Any]:
    path = folder / FIGURES
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def run_variant(variant: Variant, device: str, scratch: Path, limit: float) -> Outcome:
    folder, start = folder_of(variant.name, scratch), time.monotonic()
    if limit < _LEAST_SECONDS:
        return Outcome(variant, SKIPPED, 0.0, {}, "", folder)
    folder.mkdir()
    module = [sys.executable, "-u", "-X", "faulthandler", "-m", "benchmarks.gpu.worker"]
    status = run_command([*module, variant.name, device, str(folder)], folder / LOG, limit)
    log = (folder / LOG).read_text(encoding="utf-8", errors="replace")[-_LOG_CHARACTERS:]
    return Outcome(variant, status, time.monotonic() - start, read_figures(folder), log, folder)


def run_command(command: list[str], log: Path, limit: float) -> str:
    """Run a command for at most ``limit`` seconds, then end it and its child processes."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=_ROOT,
            start_new_session=True,
        )
    try:
        return FAILED if process.wait(limit) else DONE
    except subprocess.TimeoutExpired:
        # On this signal, the worker logs its stack trace and exits.
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
        return TIMED_OUT
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):  # a process stuck in a driver may not exit
            process.wait(2)
