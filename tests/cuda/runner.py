"""Runs this folder's tests: ``python -m tests.cuda.runner cuda``, or ``sim``.

Further arguments go to pytest. The output and a table of every test's errors are saved in the
folder ``$OUT``, or else in ``build/``.
"""

import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import torch

from tests.cuda import supervision
from tests.cuda.devices import DEVICES, VARIABLE

_ROOT = Path(__file__).parents[2]
# This leaves some of four minutes for starting and for the summary.
_SECONDS_ON_A_GPU = 215
# Processes take turns on a GPU, so more of them gain little. Each needs memory for its context.
_MOST_WORKERS, _BYTES_PER_WORKER = 8, 2**31
_NO_GPU = """NO GPU: PyTorch {} finds no CUDA device, so NOTHING WAS TESTED.
make test-simulated runs the same tests on a simulated device."""
_NO_TRAINING = """jsonargparse is not installed, so the tests that train will fail.
Install 'jsonargparse[signatures]', or put it on PYTHONPATH."""


def main(device, *arguments):
    began, is_cuda = time.time(), DEVICES[device].type == "cuda"
    if is_cuda and not torch.cuda.is_available():
        print(_banner(_NO_GPU.format(torch.__version__)), file=sys.stderr)
        return 2
    folder = Path(os.environ.get("OUT") or _ROOT / "build").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    stem = folder / ("test-cuda" if is_cuda else "test-simulated")
    variables = {VARIABLE: device, supervision.TABLE: f"{stem}.tsv", "OMP_NUM_THREADS": "1"}
    workers, where = 2, "a SIMULATED device (no GPU was used)"
    if is_cuda:
        card = torch.cuda.get_device_properties(0)
        workers = min(os.cpu_count(), _MOST_WORKERS, card.total_memory // _BYTES_PER_WORKER)
        variables[supervision.DEADLINE] = str(began + _SECONDS_ON_A_GPU)
        variables["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"  # Deterministic products need it.
        where = card.name
    command = [
        *(sys.executable, "-u", "-m", "pytest", "-p", supervision.__name__),
        *("--quiet", "--tb=short", "--show-capture=stderr", "--override-ini=testpaths=tests/cuda"),
        *(f"--numprocesses={max(workers, 1)}", "--dist=worksteal", "--max-worker-restart=100"),
        *("--continue-on-collection-errors", *arguments),
    ]
    with open(f"{stem}.log", "w", encoding="utf-8", buffering=1) as log:

        def say(text):
            print(text, end="", flush=True)
            log.write(text)

        if find_spec("jsonargparse") is None:
            say(_banner(_NO_TRAINING))
        status = _run(command, variables, say)
        outcome = "FAILED" if status else "Passed"
        summary = f"{outcome} on {where}, with PyTorch {torch.__version__}."
        say(_banner(f"{summary}\nThe report is in {stem}.log and {stem}.tsv."))
    return status


def _run(command, variables, say):
    with subprocess.Popen(
        command,
        cwd=_ROOT,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        for line in process.stdout:
            say(line)
    return process.returncode


def _banner(text):
    return f"{'#' * 80}\n{text}\n{'#' * 80}\n"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
