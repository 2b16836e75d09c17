"""Gradient checkpointing: the backward pass recomputes the iterations between a few states."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

from deepadmm.backends.base import Backend, Carry, ForwardPass
from deepadmm.layers.state import ADMMState, Observation
from deepadmm.utils.func_transforms import under_forward_mode, under_transform
from deepadmm.utils.hooks import is_hooked

# From this many iterations K on, three nested levels of ∛K states are worth a second recomputation.
_WORTH_NESTING = 64


def checkpointed(backend: Backend, task: ForwardPass, carry: Carry) -> Carry:
    if task.signal_update is not None and not task.signal_update.repeatable:
        raise ValueError(
            "steer, or a signal_update that is not repeatable, needs gradient 'unrolled', because "
            "'checkpoint' would call it twice. Write it as a layers.LearnedSignalUpdate."
        )
    compiling, iterations = torch.compiler.is_compiling(), range(task.iterations)
    if not compiling and (under_transform() or under_forward_mode()):
        return backend.unroll(task, carry, iterations)  # it gives the same derivatives
    state = task.stages[0].with_memory(carry.state)  # every segment needs a state of one form
    runner, data = _Runner(backend, task), task.observation.data
    length = math.isqrt(task.iterations)
    # The tensors are captured now, because an outer functional_call has restored the module's own
    # by the time of the backward pass.
    own = {} if compiling else dict([*runner.named_parameters(), *runner.named_buffers()])
    if compiling or not runner.is_self_contained():
        run = runner if compiling else lambda *arguments: functional_call(runner, own, arguments)
        carry = Carry(state, carry.signal_state)
        for segment in _split(iterations, length):
            carry = checkpoint(run, carry, data, segment, use_reentrant=False)
        return carry

    lengths = [length]
    if len(iterations) >= _WORTH_NESTING:
        lengths = [round(len(iterations) ** (1 / 3)) ** power for power in (2, 1)]
    runner.names, runner.layout = list(own), state.map(lambda values: values.new_empty(0))
    flat = runner.run_flat(iterations, lengths, *state.variables(), state.rho, data, *own.values())
    return Carry(state.with_variables(flat[:-1])._replace(rho=flat[-1]))


def _split(iterations: range, length: int) -> list[range]:
    return [iterations[start : start + length] for start in range(0, len(iterations), length)]


class _Runner(nn.Module):
    """Runs a segment. Each call factorises again, so a recomputation builds the same graph."""

    # For ``run_flat``: the names of the module's tensors, and a state whose tensors are empty.
    names: list[str]
    layout: ADMMState

    def __init__(self, backend: Backend, task: ForwardPass) -> None:
        super().__init__()
        # The task itself is not kept, since that would keep its first state in memory.
        self.backend, self.untied, self.iterations = backend, task.untied, task.iterations
        self.stages, self.signal_update = task.stages, task.signal_update
        self.measurement = task.observation.measurement
        self.can_skip_modules = task.can_skip_modules
        self.weighted_layers = len(task.observation.weights)
        for layer, weights in enumerate(task.observation.weights):
            self.register_buffer(f"weights_{layer}", weights)

    def forward(self, carry: Carry, data: Tensor, segment: range) -> Carry:
        weights = tuple(getattr(self, f"weights_{k}") for k in range(self.weighted_layers))
        observation = Observation(data, self.measurement, weights)
        task = ForwardPass(
            self.stages, self.untied, carry.state, observation, self.iterations, self.signal_update
        )
        return self.backend.unroll(task, carry, segment)

    def is_self_contained(self) -> bool:
        """True if no user's code runs, which might draw random numbers or use hidden tensors."""
        is_standard = self.can_skip_modules and self.signal_update is None
        return is_standard and all(map(_is_built_in, self.modules()))

    def run_flat(self, steps: range, lengths: list[int], *tensors: Tensor) -> tuple[Tensor, ...]:
        """Map the variables, ρ, the data and the ``names`` to the new variables and ρ.

        Nesting level n keeps a state every ``lengths[n]`` iterations.
        """
        count = len(self.layout.variables()) + 1
        flat, (data, *own) = tensors[:count], tensors[count:]
        if lengths and torch.is_grad_enabled():
            for segment in _split(steps, lengths[0]):
                run = partial(self.run_flat, segment, lengths[1:])
                flat = _Recomputed.apply(run, *flat, data, *own)
            return flat
        carry = Carry(self.layout.with_variables(flat[:-1])._replace(rho=flat[-1]))
        named = dict(zip(self.names, own, strict=True))
        state = functional_call(self, named, (carry, data, steps)).state
        return *state.variables(), state.rho


def _is_built_in(module: nn.Module) -> bool:
    ours = isinstance(module, nn.ModuleList) or type(module).__module__.startswith("deepadmm.")
    return ours and not is_hooked(module) and not any(map(callable, vars(module).values()))


class _Recomputed(torch.autograd.Function):
    """Call ``run(*tensors)`` with no graph. The backward pass builds the graph and then frees it.

    PyTorch's ``checkpoint`` keeps the graph's small nodes. They fragment the memory of the codes
    that it frees, so that the allocator can neither reuse nor return that memory.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> Any:
        device = tensors[0].device.type
        ctx.run, ctx.autocast = run, None
        if torch.amp.is_autocast_available(device):
            dtype, is_enabled = torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)
            ctx.autocast = device, dtype, is_enabled
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return run(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        differentiable, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        autocast = torch.autocast(*ctx.autocast) if ctx.autocast else torch.enable_grad()
        with torch.enable_grad(), autocast:
            # These are new tensors, so that a hook on an original sees only its whole gradient.
            inputs = [
                tensor.view_as(tensor) if differentiable else tensor.detach().requires_grad_(need)
                for tensor, need in zip(ctx.saved_tensors, needed, strict=True)
            ]
            pairs = zip(ctx.run(*inputs), gradients, strict=True)
        live = [(y, g) for y, g in pairs if g is not None and y.requires_grad]
        if not live:
            return (None,) * (1 + len(needed))
        outputs, cotangents = zip(*live, strict=True)
        wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
        grad = partial(torch.autograd.grad, create_graph=differentiable, allow_unused=True)
        found = iter(grad(outputs, wanted, cotangents))
        return None, *(next(found) if need else None for need in needed)
