"""The optimiser, the rate of each kind of parameter, and how those rates rise and fall."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

from deepadmm.penalties import Context
from deepadmm.training.optim.equivariance import orbits_of
from deepadmm.training.optim.soap import Soap

_WARM_UP_FRACTION = 0.02


class PeakRates(NamedTuple):
    """In the order of the optimiser's groups."""

    matrices: float
    scalars: float
    contexts: float


def contexts_in(model: nn.Module) -> list[Context]:
    return [module for module in model.modules() if isinstance(module, Context)]


def build_optimizer(
    model: nn.Module, name: str, peaks: PeakRates, *, weight_decay: float, turns: bool
) -> torch.optim.Optimizer:
    of_contexts = dict.fromkeys(nn.ModuleList(contexts_in(model)).parameters())
    learned = [p for p in model.parameters() if p.requires_grad and p not in of_contexts]
    groups: list[dict[str, Any]] = [
        {"params": [p for p in learned if p.ndim > 1]},
        {"params": [p for p in learned if p.ndim <= 1], "weight_decay": 0.0},  # logarithms
    ]
    groups += [{"params": list(of_contexts)}] if of_contexts else []
    for group, peak in zip(groups, peaks, strict=False):
        group["lr"] = peak
    if name == "soap":
        orbits = orbits_of(model) if turns else None
        return Soap(groups, weight_decay=weight_decay, orbits=orbits)
    return torch.optim.AdamW(groups, weight_decay=weight_decay)


def warm_cosine(steps: int) -> Callable[[int], float]:
    """The share of the peak at each step. A function is left out of a checkpoint, as it must be."""
    steps = max(steps, 1)

    def share(step: int) -> float:
        warmth = min((step + 1) / (_WARM_UP_FRACTION * steps), 1)
        return warmth * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    return share


def impose_peaks(schedule: torch.optim.lr_scheduler.LambdaLR, peaks: PeakRates, step: int) -> None:
    """A checkpoint brings its own rates, and the config's must win."""
    groups = schedule.optimizer.param_groups
    schedule.base_lrs = [*peaks[: len(groups)]]
    for group, peak, share in zip(groups, peaks, schedule.lr_lambdas, strict=False):
        group.update(initial_lr=peak, lr=peak * share(step))


def place_scalars(
    optimizer: torch.optim.Optimizer, device: torch.device, *, on_device: bool
) -> None:
    """Keep the rates and Adam's step counts ``on_device``, as a graph needs them, or on the host.

    A checkpoint brings the choice of the run that wrote it, so it is always made again.
    """
    is_adam = isinstance(optimizer, torch.optim.AdamW)
    dtype = torch.float32 if is_adam else torch.float64  # the fused kernel takes no other
    for group in optimizer.param_groups:
        if on_device:
            group["lr"] = torch.full((), group["lr"], dtype=dtype, device=device)
        if is_adam:
            group.update(fused=on_device or None, capturable=on_device and device.type == "cuda")
    for state in optimizer.state.values() if is_adam else ():
        state["step"] = state["step"].to(device if on_device else "cpu")
