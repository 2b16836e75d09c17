"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each gradient's two covariances."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_STEPS_BETWEEN_BASES = 20
_WIDEST_ROTATED_SIDE = 1024


class Soap(torch.optim.Optimizer):
    """A parameter is seen as a matrix, (first axis, the rest). Vectors and scalars get Adam.

    A dictionary's gradient is far larger along smooth patterns than along fine ones, and Adam's
    step for each tap cannot even that out.
    """

    def __init__(self, params: Iterable[Any], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = _direction(parameter.grad, self.state[parameter])
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    rotates = gradient.ndim > 1 and max(gradient.flatten(1).shape) <= _WIDEST_ROTATED_SIDE
    gradient = gradient.flatten(1) if rotates else gradient
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    if rotates:
        left, right = _bases(gradient, state)
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = state["square"].lerp_(gradient.square(), 1 - _MEMORY)
    direction = (
        mean / (square.sqrt() + 1e-12) * ((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))
    )
    # Just after a change of basis, the two averages can disagree wildly.
    return left @ direction.clamp(-1, 1) @ right.T if rotates else direction


def _bases(gradient: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
    for axis, (side, rows) in enumerate((("left", gradient), ("right", gradient.T))):
        covariance = state.setdefault(f"{side}_covariance", rows.new_zeros(len(rows), len(rows)))
        covariance.addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if side not in state:
            state[side] = torch.linalg.eigh(covariance.double()).eigenvectors.flip(1).to(rows)
        elif state["count"] % _STEPS_BETWEEN_BASES == 0:
            # One step of subspace iteration, which keeps each vector beside its average square.
            image = covariance @ state[side]
            order = (image * state[side]).sum(0).argsort(descending=True)
            state[side] = torch.linalg.qr(image[:, order]).Q
            state["square"] = state["square"].index_select(axis, order)
    return state["left"], state["right"]
