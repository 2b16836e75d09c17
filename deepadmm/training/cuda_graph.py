"""A whole training step as one CUDA graph: the forward pass, the backward pass and the optimiser.

A graph replays the same kernels on the same addresses. So the batch is copied into fixed tensors,
the learning rates are tensors, and each shape of batch has a graph of its own.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import ParallelStrategy
from torch import Tensor

from deepadmm.data.degradations import Batch
from deepadmm.training.optim.soap import Soap

Outputs = dict[str, Tensor]


class CudaRecorder:
    """Wraps the calls that only work on CUDA."""

    def __init__(self, device: torch.device) -> None:
        self.stream = torch.cuda.Stream(device)
        # A graph's results are used before another graph runs, so all can share their memory.
        self.pool = torch.cuda.graph_pool_handle()

    @staticmethod
    def supports(device: torch.device) -> bool:
        return device.type == "cuda"

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        """Run on the capture stream, so that libraries set up their workspaces there."""
        self.stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.stream), _without_magma():
            yield
        torch.cuda.current_stream().wait_stream(self.stream)

    @contextmanager
    def capturing(self) -> Iterator[Callable[[], None]]:
        """Record the block's kernels without running them, and yield their replay function."""
        graph = torch.cuda.CUDAGraph()
        # The data loader's thread pins memory meanwhile, which a global capture would forbid.
        capture = torch.cuda.graph(graph, self.pool, self.stream, capture_error_mode="thread_local")
        with _without_magma(), capture:
            yield graph.replay


@contextmanager
def _without_magma() -> Iterator[None]:
    """Use cuSOLVER, because MAGMA synchronises with the host and cannot be captured."""
    before = torch.backends.cuda.preferred_linalg_library()
    torch.backends.cuda.preferred_linalg_library("cusolver")
    try:
        yield
    finally:
        torch.backends.cuda.preferred_linalg_library(before)


class _Graph(NamedTuple):
    replay: Callable[[], None]
    batch: Batch
    outputs: Outputs
    gradients: list[Tensor | None]


class CapturedStep:
    """Runs ``backpropagate(batch)`` and then ``update()``, which takes the optimiser's step.

    The first batch of each shape runs eagerly, and the second is captured. When SOAP renews its
    bases, the graph ends before the update, because a factorisation may wait for the GPU.
    """

    def __init__(
        self,
        backpropagate: Callable[[Batch], Outputs],
        update: Callable[[], None],
        optimizer: torch.optim.Optimizer,
        device: torch.device,
    ) -> None:
        self.backpropagate, self.update, self.optimizer = backpropagate, update, optimizer
        self.weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        self.recorder = CudaRecorder(device)
        self._graphs: dict[Hashable, _Graph] = {}
        self._warm: set[Hashable] = set()
        self._state: list[Tensor] = []

    def __call__(self, batch: Batch) -> Outputs:
        soap = self.optimizer if isinstance(self.optimizer, Soap) else None
        with_update = soap is None or not soap.renews_bases
        key = with_update, *((name, values.shape, values.dtype) for name, values in batch.items())
        if key not in self._warm:
            self._warm.add(key)
            with self.recorder.warming_up():
                outputs = self._run(batch, with_update=True)
            self._drop_stale_graphs()
            return {name: value.clone() for name, value in outputs.items()}
        if key not in self._graphs:
            self._graphs[key] = self._capture(batch, with_update)
        elif soap is not None and with_update:
            soap.steps_taken += 1  # A replay skips the Python code that counts the steps.
        graph = self._graphs[key]
        for name, values in batch.items():
            graph.batch[name].copy_(values)
        graph.replay()
        if not with_update:
            for weight, gradient in zip(self.weights, graph.gradients, strict=True):
                weight.grad = gradient
            self.update()
        return {name: value.clone() for name, value in graph.outputs.items()}

    def _run(self, batch: Batch, *, with_update: bool) -> Outputs:
        self.optimizer.zero_grad()
        outputs = self.backpropagate(batch)
        if with_update:
            self.update()
        return outputs

    def _capture(self, batch: Batch, with_update: bool) -> _Graph:
        batch = {name: values.clone() for name, values in batch.items()}
        try:
            with self.recorder.capturing() as replay:
                outputs = self._run(batch, with_update=with_update)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ValueError(
                "model.cuda_graph: the step cannot be captured. Most likely a part of it reads a "
                "value from the GPU, as gradient 'implicit' and conjugate gradients do. Resume "
                f"with --model.cuda_graph=false. PyTorch said: {error}"
            ) from error
        return _Graph(replay, batch, outputs, [weight.grad for weight in self.weights])

    def _drop_stale_graphs(self) -> None:
        """Discard the graphs if a new kind of batch made the optimiser reallocate its state."""
        values = (value for own in self.optimizer.state.values() for value in own.values())
        before, self._state = self._state, [each for each in values if isinstance(each, Tensor)]
        if not _storages(before) <= _storages(self._state):
            self._graphs.clear()
            self.recorder = CudaRecorder(self.weights[0].device)  # It has a new memory pool.


def _storages(tensors: list[Tensor]) -> set[int]:
    return {tensor.untyped_storage().data_ptr() for tensor in tensors}


def require_capturable(trainer: Trainer) -> None:
    """Raise if the trainer's settings need the host in the middle of a step."""
    plugin: Any = trainer.precision_plugin
    obstacles = {
        "several devices": isinstance(trainer.strategy, ParallelStrategy),
        "trainer.accumulate_grad_batches": trainer.accumulate_grad_batches > 1,
        "trainer.precision 16-mixed; bf16-mixed works": getattr(plugin, "scaler", None) is not None,
    }
    for name, applies in obstacles.items():
        if applies:
            raise ValueError(
                f"model.cuda_graph does not go with {name}. model.compile=step has no such limit."
            )
