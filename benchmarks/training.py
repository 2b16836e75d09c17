"""Time a step of the real training loop, with its data, optimiser and callbacks, on each backend.

python -m benchmarks.training [--configs NAME...] [--backends NAME...]

The time is the mean of the fastest run of ten steps, which holds one renewal of SOAP's bases. The
lower bound is the time of the network's multiply-adds at the machine's best rate.
"""

import argparse
import io
import json
import tempfile
import time
from contextlib import nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any, ClassVar

from lightning.pytorch import Callback

import deepadmm as da
from benchmarks.limits import counted_multiplications, multiplications_per_second
from benchmarks.measure import header, row
from deepadmm.training.run import train

WARM_UP, RUN, RUNS = 10, 10, 2


class Measured(Exception):
    """Raised to end the run early, which skips its last validation and its plots."""


class Stopwatch(Callback):
    times: ClassVar[list[float]] = []

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.times.append(time.perf_counter())
        if len(self.times) == WARM_UP + RUNS * RUN:
            raise Measured


def measure(config: str, backend: str) -> tuple[float, float]:
    """Return the milliseconds and the multiply-adds of a step."""
    callbacks = json.dumps([{"class_path": f"{__spec__.name}.Stopwatch"}])
    words = [f"--config={config}", "--data.source=photographs", f"--trainer.callbacks={callbacks}"]
    forced = nullcontext() if backend == "default" else da.backends.use(backend)
    from benchmarks.training import Measured, Stopwatch  # the run imports these, and not __main__'s

    Stopwatch.times.clear()
    with (
        tempfile.TemporaryDirectory() as folder,
        forced,
        counted_multiplications() as counts,
        suppress(Measured),
        redirect_stdout(io.StringIO()),
    ):
        train([*words, "--trainer.accelerator=cpu"], Path(folder, "run"))
    marks = Stopwatch.times[WARM_UP - 1 :: RUN]
    return 1000 * min(map(float.__sub__, marks[1:], marks)) / RUN, counts[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--configs", nargs="+", default=["denoise-grey", "mri"])
    parser.add_argument("--backends", nargs="+", default=["native", "fused", "modules"])
    arguments = parser.parse_args()
    header("config", *(f"{backend}, ms" for backend in arguments.backends), "lower bound, ms")
    for config in arguments.configs:
        times, works = zip(*(measure(config, each) for each in arguments.backends), strict=True)
        row(config, *times, 1000 * works[0] / multiplications_per_second())


if __name__ == "__main__":
    main()
