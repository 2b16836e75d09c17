"""Gradients from a few states: the backward pass repeats the iterations between them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.layers import ADMMIteration
from deepadmm.layers.state import ADMMState, Observation
from deepadmm.network.gradients.unrolled import stepper, unrolled
from deepadmm.utils.func_transforms import under_forward_mode, under_transform
from deepadmm.utils.hooks import is_hooked

# From here on, ∛K states at each of three depths save enough memory to pay for one more repeat.
_WORTH_NESTING = 64


def checkpointed(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
    iterations: int,
) -> ADMMState:
    compiling = torch.compiler.is_compiling()
    if not compiling and (under_transform() or under_forward_mode()):
        return unrolled(stages, untied, state, observation, iterations)  # the same derivatives
    runner, data = _Runner(stages, untied, observation), observation.data
    if compiling:
        for segment in _split(range(iterations), math.isqrt(iterations)):
            state = checkpoint(runner, state, data, segment, use_reentrant=False)
        return state

    # Today's tensors, by name: functional_call has put others back before the backward pass.
    own = dict([*runner.named_parameters(), *runner.named_buffers()])
    repeat: Any = partial(checkpoint, use_reentrant=False)
    lengths = [math.isqrt(iterations)]
    if runner.is_self_contained():
        repeat = _Repeated.apply
        if iterations >= _WORTH_NESTING:
            lengths = [round(iterations ** (1 / 3)) ** power for power in (2, 1)]
    plan = _Plan(runner, list(own), state.map(lambda values: values.new_empty(0)), repeat)
    constants = (data, *own.values())
    flat = plan.run(range(iterations), lengths, *state.variables(), state.rho, *constants)
    return state.with_variables(flat[:-1])._replace(rho=flat[-1])


def _split(iterations: range, length: int) -> list[range]:
    return [iterations[start : start + length] for start in range(0, len(iterations), length)]


class _Runner(nn.Module):
    """Some iterations as one module. Each call factorises anew, so a repeat is the same graph."""

    def __init__(self, stages: Any, untied: Sequence[str], observation: Observation) -> None:
        super().__init__()
        self.stages, self.untied, self.measurement = stages, untied, observation.measurement
        self.weighted_layers = len(observation.weights)
        for layer, weights in enumerate(observation.weights):
            self.register_buffer(f"weights_{layer}", weights)

    def forward(self, state: ADMMState, data: Tensor, segment: range) -> ADMMState:
        weights = tuple(getattr(self, f"weights_{k}") for k in range(self.weighted_layers))
        observation = Observation(data, self.measurement, weights)
        return stepper(self.stages, self.untied, state, observation)(state, segment)

    def is_self_contained(self) -> bool:
        """Whether no user's code runs, which might draw random numbers or use unseen tensors."""
        return layers_can_be_skipped(self.stages) and all(map(_is_known, self.modules()))


def _is_known(module: nn.Module) -> bool:
    ours = isinstance(module, nn.ModuleList) or type(module).__module__.startswith("deepadmm.")
    return ours and not is_hooked(module) and not any(map(callable, vars(module).values()))


class _Plan(NamedTuple):
    """The iterations as a function of tensors: the variables, ρ, the data and then ``names``."""

    runner: _Runner
    names: list[str]
    layout: ADMMState
    repeat: Callable[..., tuple[Tensor, ...]]

    def run(self, iterations: range, lengths: list[int], *tensors: Tensor) -> tuple[Tensor, ...]:
        """The variables and ρ, keeping a state every ``lengths[0]``, and so on in each repeat."""
        count = len(self.layout.variables()) + 1
        flat, (data, *own) = tensors[:count], tensors[count:]
        if lengths and torch.is_grad_enabled():
            for segment in _split(iterations, lengths[0]):
                flat = self.repeat(partial(self.run, segment, lengths[1:]), *flat, data, *own)
            return flat
        state = self.layout.with_variables(flat[:-1])._replace(rho=flat[-1])
        named = dict(zip(self.names, own, strict=True))
        state = functional_call(self.runner, named, (state, data, iterations))
        return *state.variables(), state.rho


class _Repeated(torch.autograd.Function):
    """``run(*tensors)`` with no graph, which the backward pass builds and drops.

    PyTorch's ``checkpoint`` keeps the graph's small nodes. They settle between the codes that it
    frees, and the C library can then neither reuse nor return that memory.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> Any:
        device = tensors[0].device.type
        ctx.run, ctx.autocast = run, None
        if torch.amp.is_autocast_available(device):
            ctx.autocast = (
                device,
                torch.get_autocast_dtype(device),
                torch.is_autocast_enabled(device),
            )
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return run(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        differentiable, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        autocast = torch.autocast(*ctx.autocast) if ctx.autocast else torch.enable_grad()
        with torch.enable_grad(), autocast:
            # Stand-ins, so that a tensor's own hooks see only its whole gradient.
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
        found = iter(
            torch.autograd.grad(
                outputs, wanted, cotangents, create_graph=differentiable, allow_unused=True
            )
        )
        return None, *(next(found) if need else None for need in needed)
