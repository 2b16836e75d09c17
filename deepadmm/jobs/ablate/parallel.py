"""Running a sweep's trials in several processes, which divide the cores and the GPUs."""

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

from deepadmm.jobs.ablate import sweep
from deepadmm.jobs.ablate.sweep import Outcome, Trial, is_finished, run_trial
from deepadmm.training.processes import cause_of_exit, end_with_parent, portable


def run_in_parallel(
    trials: Sequence[Trial], output: Path, jobs: int, on_start: Callable[[Trial], None]
) -> Iterator[tuple[Trial, Outcome]]:
    """Yield each trial with its outcome when it ends. A worker that dies is replaced."""
    if sweep.is_one_of_several_ranks():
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
                worker.start(trial, output)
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
            worker.stop(kill=worker not in idle)


def _visible_gpus() -> list[str]:
    count, names = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return names.split(",")[:count] if names else [str(index) for index in range(count)]


class _Worker:
    """A process that is reused for many trials, because importing PyTorch takes seconds."""

    pipe: Any

    def __init__(self, threads: int, gpu: str | None) -> None:
        self.threads, self.gpu = threads, gpu
        self._process: Any = None

    def start(self, trial: Trial, output: Path) -> None:
        if self._process is None or not self._process.is_alive():
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self.threads, self.gpu))
            process.start()
            theirs.close()
            self._process = process
        with suppress(OSError):  # ``receive`` reports a dead process
            self.pipe.send((trial, output))

    def receive(self) -> Outcome | None:
        """Return the trial's outcome. If the message is a warning, issue it and return None."""
        try:
            message: Outcome | str = self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            return ChildProcessError(f"the run's process {cause_of_exit(self._process.exitcode)}")
        if isinstance(message, str):
            warnings.warn(message, stacklevel=1)
            return None
        return message

    def stop(self, *, kill: bool) -> None:
        if self._process is not None:
            self.pipe.close()
            if kill:  # files are written atomically, and the run resumes from its checkpoint
                self._process.kill()
            self._process.join()


def _serve(pipe: Any, threads: int, gpu: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent process stops its workers
    end_with_parent()
    if gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    torch.set_num_threads(threads)
    with suppress(EOFError, BrokenPipeError):
        while True:
            trial, output = pipe.recv()
            pipe.send(_outcome(trial, output, pipe.send))


def _outcome(trial: Trial, output: Path, send: Callable[[str], None]) -> Outcome:
    def forward(message: Warning | str, *_: Any, **__: Any) -> None:
        send(f"{trial}, seed {trial.seed}: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = forward
            locked = sweep.lock_each([trial], output)
            (results,) = (run_trial(each, output, quiet=True) for each in locked)
    except Exception as error:
        return portable(error)
    return results
