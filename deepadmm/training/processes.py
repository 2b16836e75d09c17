"""Worker processes, which run the devices of one run or the trials of a sweep.

Lightning's launchers do not suit a sweep. ``ddp`` would repeat the whole command in each process,
and ``ddp_spawn`` returns neither the callbacks' state nor the original error.
"""

import os
import pickle
import re
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from multiprocessing import get_context, parent_process
from multiprocessing.connection import wait
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer

_SPAWNING = re.compile("_(spawn|fork|notebook)")
_GRACE_SECONDS = 2.0


def without_spawning(strategy: Any, trainer: Trainer) -> list[str]:
    """Return the overrides that turn a spawning or forking ``strategy`` into plain DDP."""
    launcher = trainer.strategy.launcher
    if strategy == "auto" and launcher is not None and launcher.is_interactive_compatible:
        return ["--trainer.strategy=ddp"]
    if isinstance(strategy, str):
        plain = _SPAWNING.sub("", strategy)
        return [] if plain == strategy else [f"--trainer.strategy={plain}"]
    if strategy.get("init_args.start_method", "popen") != "popen":
        return ["--trainer.strategy.init_args.start_method=popen"]
    return []


def on_each_device(trainer: Any, work: Callable[[], Any]) -> Any:
    """Run ``work`` on each local rank. Return rank 0's result, or raise any rank's error."""
    cluster = trainer.strategy.cluster_environment
    if cluster.creates_processes_externally:
        return work()
    variables = {
        "MASTER_ADDR": cluster.main_address,
        "MASTER_PORT": str(cluster.main_port),
        "NODE_RANK": str(cluster.node_rank()),
        "WORLD_SIZE": str(trainer.num_devices * trainer.num_nodes),
    }
    workers = [
        Worker(f"the process of device {rank}", variables | {"LOCAL_RANK": str(rank)})
        for rank in range(trainer.num_devices)
    ]
    results: dict[Worker, Any] = {}
    try:
        for worker in workers:
            worker.start(partial(_run_rank, work))
        while busy := [worker for worker in workers if worker not in results]:
            worker, message = next_message(busy)
            if isinstance(message, BaseException):
                raise message
            if not isinstance(message, str):
                results[worker] = message
            elif worker is workers[0]:
                warnings.warn(message, stacklevel=1)
        return results[workers[0]]
    finally:
        for worker in workers:
            worker.stop(_GRACE_SECONDS)


def _run_rank(work: Callable[[], Any]) -> Any:
    result = work()
    if dist.is_initialized():
        dist.destroy_process_group()
    return result


class Worker:
    """A process that is reused for many functions, because importing PyTorch takes seconds."""

    def __init__(self, name: str, environment: dict[str, str]) -> None:
        self.name, self.environment = name, environment
        self.process: Any = None

    def start(self, work: Callable[[], Any]) -> None:
        """Send a function to the process. A process that has died is replaced first."""
        if self.process is None or not self.process.is_alive():
            context = get_context("spawn")
            self.pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self.environment))
            process.start()
            theirs.close()
            self.process = process
        with suppress(OSError):  # ``next_message`` reports a dead process
            self.pipe.send(work)

    def stop(self, seconds: float | None) -> None:
        """Let the process end by itself, and kill it after this time."""
        if self.process is not None:
            self.pipe.close()
            self.process.join(seconds)
            self.process.kill()  # Files are written atomically, so a run can still resume.
            self.process.join()


def next_message(workers: Iterable[Worker]) -> tuple[Worker, Any]:
    """Wait for a worker's message: its function's result or error, or the text of a warning."""
    by_pipe: dict[Any, Worker] = {worker.pipe: worker for worker in workers}
    worker = by_pipe[wait(by_pipe)[0]]
    with suppress(EOFError, OSError):
        return worker, worker.pipe.recv()
    worker.process.join()
    code = worker.process.exitcode
    is_killed = hasattr(signal, "SIGKILL") and code == -signal.SIGKILL
    cause = "was killed, perhaps for lack of memory" if is_killed else f"ended with {code}"
    return worker, ChildProcessError(f"{worker.name} {cause}")


def _serve(pipe: Any, environment: dict[str, str]) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ.update(environment)
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            work = pipe.recv()
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: pipe.send(str(message))
                try:
                    result = work()
                except (Exception, KeyboardInterrupt) as error:
                    result = _portable(error)
            pipe.send(result)


def _end_with_parent() -> None:
    """Kill this process when its parent exits, even if the parent is killed."""
    if parent := parent_process():
        parent.join()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def _portable(error: BaseException) -> Any:
    """Return a picklable copy of the error that is being handled, with its traceback as a note."""
    error.add_note(traceback.format_exc())
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(error.__notes__[-1])
