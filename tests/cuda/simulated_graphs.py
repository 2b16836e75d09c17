"""CUDA graphs on the simulated device.

A capture records each operator with its very tensors and numbers, and has no lasting effect. A
replay runs them again on the same memory, with no Python of the step. So any state on the host
stays as it was at the capture, just as it does in a real graph.
"""

from contextlib import contextmanager, nullcontext

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from tests.cuda import simulated, simulated_rules


class SimulatedRecorder:
    """It stands for ``deepadmm.training.cuda_graph.CudaRecorder``."""

    def __init__(self, device):
        pass

    @staticmethod
    def supports(device):
        return device.type == simulated.NAME

    def warming_up(self):
        return nullcontext()

    @contextmanager
    def capturing(self):
        tape = _Tape()
        with torch.random.fork_rng(devices=[]), tape:
            yield tape.replay
        tape.undo()


class _Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.overwritten = [], []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = _tensors((args, kwargs))
        target = kwargs.get("device")
        reads_device = any(not tensor.is_cpu for tensor in tensors)
        ends_on_device = reads_device if target is None else torch.device(target).type != "cpu"
        if not (reads_device or ends_on_device):
            return operator(*args, **kwargs)
        call = simulated_rules.Call(operator, args, kwargs, tensors, ends_on_device)
        if cause := simulated_rules.cause_of_wait(call):
            raise RuntimeError(f"{cause} is not permitted when the stream is capturing")
        if operator.is_view or torch.Tag.inplace_view in operator.tags:
            return operator(*args, **kwargs)
        if operator._schema.is_mutable or "batch_norm" in call.name:
            self.overwritten += [(s := each.untyped_storage(), s.clone()) for each in tensors]
        result = operator(*args, **kwargs)
        # A later operator may change a tensor's shape in place, so each is kept as a view.
        kept = pytree.tree_map_only(torch.Tensor, _frozen, (args, kwargs, result))
        self.calls.append((operator, *kept))
        return result

    def undo(self):
        for storage, before in reversed(self.overwritten):
            storage.copy_(before)
        self.overwritten.clear()

    @torch.no_grad()
    def replay(self):
        with torch.autocast(simulated.NAME, enabled=False):
            for operator, args, kwargs, recorded in self.calls:
                result = operator(*args, **kwargs)
                for old, new in zip(_tensors(recorded), _tensors(result), strict=True):
                    if old.data_ptr() != new.data_ptr():
                        old.untyped_storage().copy_(new.untyped_storage())


def _frozen(tensor):
    """A number on the host is baked into the graph."""
    return tensor.clone() if tensor.is_cpu else simulated.SimulatedTensor(tensor.host.detach())


def _tensors(values):
    return [leaf for leaf in pytree.tree_leaves(values) if isinstance(leaf, torch.Tensor)]
