"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight's two gradient covariances."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.training.turns import Orbits

# A longer side keeps its own axes: its basis would cost more than the step saves.
_LONGEST_SIDE = 1024
_LARGEST_STEP = 3.0
# Bases are renewed at every step at first, and less often as they settle: (from step, interval).
_RENEWALS = ((2000, 40), (10, 10), (0, 1))


class Soap(torch.optim.Optimizer):
    """A weight is the matrix G of its first axis by the rest, and a vector gets plain Adam.

    With Q and P the eigenvectors of the running means of ``GGᵀ`` and ``GᵀG``, Adam's moments are
    those of ``QᵀGP``, and its step is turned back. Weight decay is AdamW's. A weight that has
    ``orbits`` moves by the step of its free rows.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        *,
        betas: tuple[float, float] = (0.9, 0.98),
        weight_decay: float = 0.0,
        orbits: Mapping[nn.Parameter, Orbits] | None = None,
    ) -> None:
        self._orbits = orbits or {}
        super().__init__(groups, {"lr": 0.01, "betas": betas, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    with torch.no_grad(), torch.autocast(parameter.device.type, enabled=False):
                        move = self._move(parameter, parameter.grad, group["betas"])
                        if group["weight_decay"]:
                            parameter.mul_(1 - group["lr"] * group["weight_decay"])
                        parameter.sub_(move, alpha=group["lr"])
        return loss

    def _move(self, weight: nn.Parameter, gradient: Tensor, betas: tuple[float, float]) -> Tensor:
        orbits = self._orbits.get(weight)
        gradient = gradient if orbits is None else orbits.gather(gradient)
        move = _direction(gradient, self.state[weight], *betas).reshape(gradient.shape)
        return move if orbits is None else orbits.spread(move)


def _direction(gradient: Tensor, state: dict[str, Any], first: float, second: float) -> Tensor:
    matrix = gradient.flatten(1) if gradient.ndim > 1 else gradient
    if not state:
        state.update(step=0, mean=torch.zeros_like(matrix), square=torch.zeros_like(matrix))
        for axis, side in enumerate(matrix.shape if matrix.ndim == 2 else ()):
            if 1 < side <= _LONGEST_SIDE:
                state[f"covariance_{axis}"] = matrix.new_zeros(side, side)
    step = state["step"] = state["step"] + 1
    interval = next(interval for start, interval in _RENEWALS if step >= start)
    axes = [axis for axis in (0, 1) if f"covariance_{axis}" in state]
    for axis in axes:
        rows = matrix.T if axis else matrix
        state[f"covariance_{axis}"].addmm_(rows, rows.T, beta=second, alpha=1 - second)
        if step % interval == 0:
            _renew_basis(state, axis)
    for axis in axes:
        matrix = _turned(matrix, state[f"basis_{axis}"], axis)
    mean = state["mean"].lerp_(matrix, 1 - first)
    square = state["square"].mul_(second).addcmul_(matrix, matrix, value=1 - second)
    size = (square / (1 - second**step)).sqrt_().add_(1e-12)
    move: Tensor = (mean / size).div_(1 - first**step).clamp_(-_LARGEST_STEP, _LARGEST_STEP)
    for axis in axes:
        move = _turned(move, state[f"basis_{axis}"].T, axis)
    return move


def _renew_basis(state: dict[str, Any], axis: int) -> None:
    """One step of orthogonal iteration, whose vectors keep their places beside Adam's squares."""
    covariance, old = state[f"covariance_{axis}"], state.get(f"basis_{axis}")
    # Scaled, and shifted so that a gradient of zero leaves the basis as it is.
    covariance = covariance / covariance.trace().clamp_min(torch.finfo(covariance.dtype).tiny)
    covariance.diagonal().add_(1e-8)
    if old is None:
        state[f"basis_{axis}"] = torch.linalg.eigh(covariance.double())[1].flip(1).to(covariance)
        return
    image = covariance @ old
    order = (image * old).sum(0).argsort(descending=True)
    new = state[f"basis_{axis}"] = torch.linalg.qr(image[:, order])[0]
    state["square"] = state["square"].index_select(axis, order)
    state["mean"] = _turned(_turned(state["mean"], old.T, axis), new, axis)


def _turned(matrix: Tensor, basis: Tensor, axis: int) -> Tensor:
    """The coordinates in ``basis``, along ``axis``."""
    return matrix @ basis if axis else basis.T @ matrix
