"""Implicit differentiation of the fixed point ``y = T(y, θ)``, with the graph of two iterations.

The gradient is ``vᵀ ∂T/∂θ``. The adjoint equation ``v = g + (∂T/∂y)ᵀ v`` is iterated as often as T.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from deepadmm.backends.base import Backend, Carry, ForwardPass
from deepadmm.layers import ADMMIteration
from deepadmm.layers.state import ADMMState
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.func_transforms import under_forward_mode, under_transform
from deepadmm.utils.tensors import squared_norm

# An iteration has settled if its last quarter moved it by less than this fraction of its size. One
# step is not enough to judge by, because a slow iteration takes short steps even when far away.
_SETTLED = 0.01


def require_one_stage(stages: Sequence[ADMMIteration]) -> None:
    if len(stages) > 1:
        raise ValueError(
            "gradient='implicit' differentiates the fixed point of one repeated iteration: "
            "leave untied empty and give one relaxation"
        )


def implicit(backend: Backend, task: ForwardPass, carry: Carry) -> Carry:
    require_one_stage(task.stages)
    if task.signal_update is not None:
        raise ValueError(
            "steer or signal_update needs gradient 'unrolled', because it may differ between "
            "iterations. A signal_update also works with 'checkpoint'."
        )
    if not torch.compiler.is_compiling() and (under_transform() or under_forward_mode()):
        raise ValueError(
            "gradient='implicit' gives first derivatives by backward() alone, and none under "
            "torch.func or in forward mode. Use gradient='unrolled', or vmap under no_grad."
        )
    state, observation = task.stages[0].with_memory(carry.state), task.observation
    iterations = task.iterations
    task = ForwardPass(task.stages, (), state, observation, iterations)
    task.factors(task.stages[0])  # factorise now, while the graph is being recorded
    tail = -(-iterations // 4)

    def advance(state: ADMMState, steps: range) -> ADMMState:
        return backend.unroll(task, Carry(state), steps).state

    with torch.no_grad():
        earlier = advance(state, range(iterations - tail))
        state = advance(earlier, range(tail - 1))
    state = state.with_variables([variable.detach() for variable in state.variables()])
    result = advance(state, range(1))
    first = 1 if observation.measurement is None else 0  # without a measurement, z₀ is constant
    drift = _change(earlier.variables()[first:], result.variables()[first:])

    inputs = [variable.detach().requires_grad_() for variable in state.variables()]
    outputs = advance(state.with_variables(inputs), range(1)).variables()
    live = [index for index, output in enumerate(outputs) if output.requires_grad]

    def solve_adjoint(gradients: Sequence[Tensor]) -> Sequence[Tensor]:
        adjoint = before = gradients
        for step in range(1, iterations):
            if step == iterations - tail:
                before = adjoint
            pulled = torch.autograd.grad(
                [outputs[index] for index in live],
                inputs,
                [adjoint[index] for index in live],
                retain_graph=True,
                materialize_grads=True,
            )
            adjoint = [own + back for own, back in zip(gradients, pulled, strict=True)]
        _warn_unless_settled(drift, _change(before, adjoint), iterations)
        return adjoint

    variables = _ThroughFixedPoint.apply(solve_adjoint, *result.variables())
    return Carry(result.with_variables(variables))


@torch.no_grad()
def _change(before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
    """``‖after − before‖ / ‖after‖``, as the root mean square over the samples."""
    moved = torch.stack([squared_norm(b - a) for a, b in zip(before, after, strict=True)]).sum(0)
    size = torch.stack([squared_norm(values) for values in after]).sum(0)
    return (moved / size).nan_to_num(0.0).mean().sqrt()


def _warn_unless_settled(drift: Tensor, adjoint_drift: Tensor, iterations: int) -> None:
    if drift.is_meta or not (drift > _SETTLED or adjoint_drift > _SETTLED):
        return
    cause = "end far from it" if drift > _SETTLED else "are too few for its adjoint equation"
    # The text does not vary, so Python shows the warning once, and not at every training step.
    warnings.warn(
        f"gradient='implicit' differentiates the fixed point, and {iterations} iterations {cause}, "
        "so the gradient may be far off. Raise iterations, or use gradient='checkpoint'.",
        ConvergenceWarning,
        stacklevel=1,
    )


class _ThroughFixedPoint(torch.autograd.Function):
    """The identity, whose backward pass solves the adjoint equation."""

    @staticmethod
    def forward(ctx: Any, solve_adjoint: Any, *variables: Tensor) -> tuple[Tensor, ...]:
        ctx.solve_adjoint = solve_adjoint
        ctx.save_for_backward(*variables)
        return tuple(variable.clone() for variable in variables)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            adjoint = ctx.solve_adjoint(gradients)
        if torch.is_grad_enabled():
            adjoint = _NoSecondDerivative.apply(adjoint, *gradients, *ctx.saved_tensors)
        return None, *adjoint


class _NoSecondDerivative(torch.autograd.Function):
    """Pass ``values`` through, and raise an error if they are differentiated by ``sources``."""

    @staticmethod
    def forward(ctx: Any, values: Sequence[Tensor], *sources: Tensor) -> tuple[Tensor, ...]:
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(
            "gradient='implicit' has no second derivative. Use 'unrolled' or 'checkpoint'."
        )
