"""Choosing the backend."""

from deepadmm.backends.base import Backend, CodingTask, ForwardPass, SmallBatchRunner
from deepadmm.backends.fused import FusedBackend
from deepadmm.backends.modules import ModulesBackend
from deepadmm.backends.native.backend import NativeBackend
from deepadmm.backends.override import settings
from deepadmm.backends.top_k import TopKTask
from deepadmm.backends.triton.backend import TritonBackend

_NEEDS_MODULES = (
    "the network has a hook, a replaced module or a penalty of your own, or it runs under "
    "torch.compile, torch.func or forward mode"
)
# The fastest comes first. The last one can run every network.
_BACKENDS = NativeBackend(), TritonBackend(), FusedBackend(), ModulesBackend()
_KERNELS = "native", "triton"


def select(
    task: ForwardPass | CodingTask | TopKTask | str, *, kernels: bool = True, midway: bool = False
) -> Backend:
    """Return the forced backend, or else the fastest one that can run ``task``.

    A string stands for a task that only the modules can run, and gives the reason. Without
    ``kernels``, only the PyTorch backends are tried. ``midway`` marks work that has already begun,
    which a forced backend with kernels may hand over to PyTorch.
    """
    if not isinstance(task, str) and not task.can_skip_modules:
        task = _NEEDS_MODULES
    forced = None if midway and settings.forced in _KERNELS else settings.forced
    obstacle: str | None = "it has been ruled out"
    for backend in _BACKENDS:
        if forced not in (None, backend.name) or (backend.name in _KERNELS and not kernels):
            continue
        if isinstance(task, ForwardPass):
            obstacle = backend.unroll_obstacle(task, forced is not None)
        elif isinstance(task, CodingTask):
            obstacle = backend.coder_obstacle(task, forced is not None)
        elif isinstance(task, TopKTask):
            obstacle = backend.top_k_obstacle(task, forced is not None)
        else:
            obstacle = None if backend is _BACKENDS[-1] else task
        if obstacle is None:
            break
        settings.note(f"{backend.name} is not used, because {obstacle}.")
    else:
        raise ValueError(f"the backend {forced!r} cannot run this call: {obstacle}")
    settings.choose(backend.name)
    return backend


def small_batch_runner(task: ForwardPass) -> SmallBatchRunner | None:
    """Return the fastest backend's runner for a frozen network, if any backend has one."""
    runners = (backend.small_batch_runner(task) for backend in _BACKENDS if task.can_skip_modules)
    return next(filter(None, runners), None)
