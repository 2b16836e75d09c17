"""Running one training process for each device.

Lightning's launchers do not suit a sweep. ``ddp`` would repeat the whole command in each process,
and ``ddp_spawn`` returns neither the callbacks' state nor the original error.
"""

import os
import pickle
import re
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing import parent_process
from typing import Any, TypeVar

import torch.distributed as dist
import torch.multiprocessing as multiprocessing
from lightning.pytorch import Trainer

Result = TypeVar("Result")

_SPAWNING = re.compile("_(spawn|fork|notebook)")
_POLL_SECONDS, _GRACE_SECONDS = 0.05, 2.0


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


def on_each_device(trainer: Any, work: Callable[[], Result]) -> Result:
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
    messages = multiprocessing.get_context("spawn").SimpleQueue()
    processes = multiprocessing.start_processes(
        _rank, (work, variables, messages), trainer.num_devices, join=False
    ).processes
    try:
        result: Result = _listen(processes, messages)
        return result
    finally:
        deadline = time.monotonic() + _GRACE_SECONDS
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()


def cause_of_exit(code: int) -> str:
    killed = hasattr(signal, "SIGKILL") and code == -signal.SIGKILL
    return "was killed, perhaps for lack of memory" if killed else f"ended with {code}"


def end_with_parent() -> None:
    """Make this process exit when its parent does, even if the parent is killed."""
    if (parent := parent_process()) is None:
        return

    def watch() -> None:
        parent.join()
        # Files are written atomically, and a run resumes from its checkpoint.
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    threading.Thread(target=watch, daemon=True).start()


def portable(error: BaseException) -> BaseException:
    """Return a picklable copy of the error that is being handled, with its traceback as a note."""
    error.add_note(traceback.format_exc())
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(error.__notes__[-1])
    return copy


def _listen(processes: list[Any], messages: Any) -> Any:
    results: dict[int, Any] = {}
    while len(results) < len(processes):
        codes = [process.exitcode for process in processes]
        if not messages.empty():
            rank, message = messages.get()
            if isinstance(message, Warning):
                warnings.warn(message, stacklevel=1)
            elif isinstance(message, BaseException):
                raise message
            else:
                results[rank] = message
            continue
        for rank, code in enumerate(codes):
            if code is not None and rank not in results:
                raise ChildProcessError(f"the process of device {rank} {cause_of_exit(code)}")
        time.sleep(_POLL_SECONDS)
    return results[0]


def _rank(rank: int, work: Callable[[], Any], variables: dict[str, str], messages: Any) -> None:
    def forward(message: Warning | str, *_: Any, **__: Any) -> None:
        if not rank:
            messages.put((rank, UserWarning(str(message))))

    end_with_parent()
    os.environ.update(variables, LOCAL_RANK=str(rank))
    warnings.showwarning = forward
    try:
        result = work()
        if dist.is_initialized():
            dist.destroy_process_group()
    except (Exception, KeyboardInterrupt) as error:
        result = portable(error)
    messages.put((rank, result))
