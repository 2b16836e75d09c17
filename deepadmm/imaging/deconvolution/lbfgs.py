"""L-BFGS with backtracking, for an objective that computes its own gradient.

PyTorch's version divides its first step by the gradient's ℓ1 norm. With millions of unknowns, that
step is lost in the rounding of float32.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY, _BACKTRACKS, _SHRINK = 5, 10, 0.3
_FIRST_STEP = 0.2


def minimise(objective: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, steps: int) -> Tensor:
    """Take up to ``steps`` steps from ``x``. ``objective`` returns its value and gradient."""
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    value, gradient = objective(x)
    for _ in range(steps):
        step = _direction(gradient, history)
        for _ in range(_BACKTRACKS):
            new_value, new_gradient = objective(moved := x + step)
            if new_value < value:
                break
            step *= _SHRINK
        else:
            break
        change = torch.sub(new_gradient, gradient, out=gradient)
        x, value, gradient = moved, new_value, new_gradient
        if (curvature := _dot(step, change)) > 0:
            history.append((step, change, curvature))
    return x


def _direction(gradient: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """Apply the inverse of the approximate Hessian to −gradient, by the two-loop recursion."""
    if not history:
        return -_FIRST_STEP * gradient
    direction, shares = -gradient, []
    for step, change, curvature in reversed(history):
        shares.append(_dot(step, direction) / curvature)
        direction.addcmul_(change, shares[-1], value=-1)
    _, change, curvature = history[-1]
    direction *= curvature / _dot(change, change)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction.addcmul_(step, share - _dot(change, direction) / curvature)
    return direction


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())
