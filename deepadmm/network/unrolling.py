"""A fixed number of iterations, and the three ways to differentiate them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from deepadmm.fast import fused
from deepadmm.layers import ADMMIteration
from deepadmm.layers.state import ADMMState, Factors, Observation

Advance = Callable[[ADMMState, range], ADMMState]


def stepper(
    stages: Sequence[ADMMIteration],
    untied: Sequence[str],
    state: ADMMState,
    observation: Observation,
) -> Advance:
    """A function that runs a range of iterations. Each distinct (D, ρ) is factorised once."""
    scaled = None if "dictionary" in untied else stages[0].scaled_dictionaries(state)

    def factorise(stage: ADMMIteration) -> Factors:
        rho = stage.rho() if "rho" in untied else state.rho
        return stage.factorise(state, observation, scaled or stage.scaled_dictionaries(state), rho)

    shared = None if {"dictionary", "rho", "mu"} & set(untied) else factorise(stages[0])

    fuse = fused.can_stand_in(stages, state)

    def advance(current: ADMMState, iterations: range) -> ADMMState:
        chosen = (stages[index % len(stages)] for index in iterations)
        schedule = ((stage, shared or factorise(stage)) for stage in chosen)
        if fuse and iterations:
            run = fused.unroll if torch.is_grad_enabled() else fused.infer
            return run(schedule, current, observation)
        for stage, factors in schedule:
            current = stage(current, observation, factors)
        return current

    return advance


def unrolled(advance: Advance, state: ADMMState, iterations: int) -> ADMMState:
    """Keep every iteration's graph."""
    return advance(state, range(iterations))


def checkpointed(advance: Advance, state: ADMMState, iterations: int) -> ADMMState:
    """Keep one state in every √K, and repeat the iterations between in the backward pass."""
    length = math.isqrt(iterations)
    for start in range(0, iterations, length):
        segment = range(start, min(start + length, iterations))
        state = checkpoint(advance, state, segment, use_reentrant=False)
    return state


def implicit(advance: Advance, state: ADMMState, iterations: int) -> ADMMState:
    """Differentiate the fixed point ``y = T(y, θ)``, keeping the graph of two iterations.

    The gradient is ``vᵀ ∂T/∂θ`` with ``v = g + (∂T/∂y)ᵀ v``, which is iterated as often as T was.
    """
    with torch.no_grad():
        state = advance(state, range(iterations - 1))
    state = state.with_variables([variable.detach() for variable in state.variables()])
    result = advance(state, range(1))

    inputs = [variable.detach().requires_grad_() for variable in state.variables()]
    outputs = advance(state.with_variables(inputs), range(1)).variables()
    live = [index for index, output in enumerate(outputs) if output.requires_grad]

    def solve_adjoint(gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        adjoint = gradients
        for _ in range(iterations - 1):
            pulled = torch.autograd.grad(
                [outputs[index] for index in live],
                inputs,
                [adjoint[index] for index in live],
                retain_graph=True,
                materialize_grads=True,
            )
            adjoint = [own + back for own, back in zip(gradients, pulled, strict=True)]
        return adjoint

    return result.with_variables(_ThroughFixedPoint.apply(solve_adjoint, *result.variables()))


class _ThroughFixedPoint(torch.autograd.Function):
    """The identity, whose backward pass solves the adjoint equation."""

    @staticmethod
    def forward(ctx: Any, solve_adjoint: Any, *variables: Tensor) -> tuple[Tensor, ...]:
        ctx.solve_adjoint = solve_adjoint
        return tuple(variable.clone() for variable in variables)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return (None, *ctx.solve_adjoint(gradients))


GRADIENTS = {"unrolled": unrolled, "checkpoint": checkpointed, "implicit": implicit}
