"""Measure the fraction of a step in which the GPU is busy, in the real training loop.

After a warm-up, some steps are timed, and then some are profiled. The busy time is the union of
the kernels' intervals. It is divided by the longer of the two step times, because either alone
could overstate the fraction. The profiler lengthens kernels a little, and the data loaders get
ahead while it starts.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback

from benchmarks.gpu import profiles
from benchmarks.gpu.bench import Bench
from deepadmm.training.run import train

_CONFIG = ["--config", "denoise-v2", "--data.source=photographs", "--trainer.devices=1"]
_FULL_SIZE = ["--data.batch_size=64"]
_SMALL_SIZE = ["--data.batch_size=2", "--data.crop=32", "--data.workers=0"]
_OVERRIDES = {
    "default": [],
    "graph": ["--model.cuda_graph=true"],
    "graph-compile": ["--model.cuda_graph=true", "--model.compile=true"],
    "compile-step": ["--model.compile=step"],
}
# The steps of the warm-up, the timing and the profile. The warm-up outlasts graph capture and the
# batches that loaders prepare ahead. Multiples of ten hold equally many of SOAP's refreshes.
_STEPS, _FEW_STEPS = (40, 60, 10), (1, 1, 1)


class Measured(Exception):
    """Raised to end the run early, which skips its last validation and its plots."""


class Stopwatch(Callback):
    """Times and profiles the training steps. It waits for the device only between phases."""

    def __init__(self, device: str, folder: str) -> None:
        self._phases = _phases(Bench(device, folder))

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        next(self._phases)


def _phases(bench: Bench) -> Iterator[None]:
    """Run the phases. The callback advances this generator at the end of each step."""
    warm_up, timed, profiled = _STEPS if bench.is_gpu else _FEW_STEPS
    yield from [None] * warm_up
    start = bench.clock()
    yield from [None] * timed
    step = 1000 * (bench.clock() - start) / timed
    bench.report(step_ms=step)

    profiler = profiles.profiler(bench.is_gpu, with_host=False)
    profiler.start()
    start = bench.clock()
    yield from [None] * profiled
    profiled_step = 1000 * (bench.clock() - start) / profiled
    profiler.stop()
    kernels = profiles.save(profiler, bench.folder, bench.is_gpu)
    busy = profiles.busy_milliseconds(kernels) / profiled
    bench.report(
        figure=busy / max(step, profiled_step),
        profiled_step_ms=profiled_step,
        busy_ms=busy,
        kernels_per_step=len(kernels) / profiled,
    )
    raise Measured


def measure(variant: str, bench: Bench) -> None:
    settings = {"device": bench.device, "folder": str(bench.folder)}
    callback = {"class_path": f"{__name__}.Stopwatch", "init_args": settings}
    words = [*_CONFIG, *(_FULL_SIZE if bench.is_gpu else _SMALL_SIZE), *_OVERRIDES[variant]]
    words += [
        f"--trainer.accelerator={bench.device}",
        f"--trainer.callbacks={json.dumps([callback])}",
    ]
    with suppress(Measured):
        train(words, bench.folder / "run")
        raise RuntimeError("Training ended before its steps were measured.")
