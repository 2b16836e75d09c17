"""A sweep's trials in several processes, each with its share of the cores, or a GPU."""

import multiprocessing
import os
import signal
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import torch

from deepadmm.jobs.ablate.sweep import (
    Trial,
    claimed,
    is_finished,
    is_one_of_several_ranks,
    run_trial,
)
from deepadmm.training.processes import cause_of_exit, end_with_parent, portable

Outcome = dict[str, Any] | BaseException


def side_by_side(
    trials: Sequence[Trial], output: Path, jobs: int, on_start: Callable[[Trial], None]
) -> Iterator[tuple[Trial, Outcome]]:
    """Each trial with its figures or its error, as it ends. A process that dies is replaced."""
    if is_one_of_several_ranks():
        raise ValueError("--jobs starts processes of its own: run it without torchrun or srun")
    threads, gpus = max(torch.get_num_threads() // jobs, 1), _visible_gpus()
    workers = [_Worker(threads, gpus[slot % len(gpus)] if gpus else None) for slot in range(jobs)]
    waiting, idle = deque(trials), deque(workers)
    busy: dict[Any, tuple[_Worker, Trial]] = {}
    try:
        while waiting or busy:
            if waiting and is_finished(waiting[0], output):
                on_start(trial := waiting.popleft())
                yield trial, run_trial(trial, output)
            elif waiting and idle:
                on_start(trial := waiting.popleft())
                worker = idle.popleft()
                worker.begin(trial, output)
                busy[worker.pipe] = worker, trial
            else:
                for pipe in wait(list(busy)):
                    worker, trial = busy[pipe]
                    if (outcome := worker.receive()) is not None:
                        del busy[pipe]
                        idle.append(worker)
                        yield trial, outcome
    finally:
        for worker in workers:
            worker.stop(at_once=worker not in idle)


def _visible_gpus() -> list[str]:
    count, names = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return names.split(",")[:count] if names else [str(index) for index in range(count)]


class _Worker:
    """A process that runs trial after trial, since importing PyTorch takes seconds."""

    pipe: Any

    def __init__(self, threads: int, gpu: str | None) -> None:
        self.threads, self.gpu = threads, gpu
        self._process: Any = None

    def begin(self, trial: Trial, output: Path) -> None:
        if self._process is None or not self._process.is_alive():
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self.threads, self.gpu))
            process.start()
            theirs.close()
            self._process = process
        with suppress(OSError):  # its death is reported by ``receive``
            self.pipe.send((trial, output))

    def receive(self) -> Outcome | None:
        """None after a warning, which is passed on."""
        try:
            message: Outcome | str = self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            return ChildProcessError(f"the run's process {cause_of_exit(self._process.exitcode)}")
        if isinstance(message, str):
            warnings.warn(message, stacklevel=1)
            return None
        return message

    def stop(self, *, at_once: bool) -> None:
        if self._process is not None:
            self.pipe.close()
            if at_once:  # files are written atomically, and the run resumes from its checkpoint
                self._process.kill()
            self._process.join()


def _serve(pipe: Any, threads: int, gpu: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends its workers itself
    end_with_parent()
    if gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    torch.set_num_threads(threads)
    with suppress(EOFError, BrokenPipeError):
        while True:
            trial, output = pipe.recv()
            pipe.send(_outcome(trial, output, pipe.send))


def _outcome(trial: Trial, output: Path, tell: Callable[[str], None]) -> Outcome:
    def forward(message: Warning | str, *_: Any, **__: Any) -> None:
        tell(f"{trial}, seed {trial.seed}: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = forward
            (figures,) = (run_trial(held, output, quiet=True) for held in claimed([trial], output))
    except Exception as error:
        return portable(error)
    return figures
