"""The callback that watches the gradients, which all ranks share, so that all decide alike."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

# Half precision's smallest normal number: a gradient that overflows at this scale has diverged.
_LEAST_SCALE = 2.0**-14
_STEPS_WITHOUT_GRADIENT = 20


class GradientGuard(Callback):
    """Stops a run that has diverged, and warns of one that learns nothing."""

    def __init__(self) -> None:
        self._idle_steps: int | None = 0
        self._losses: list[torch.Tensor] = []

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Any) -> None:
        self._losses.append(loss.detach())

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        gradients = [p.grad for p in module.parameters() if p.grad is not None]
        size = float(nn.utils.get_total_norm(gradients, torch.inf))
        losses, self._losses = self._losses, []
        if not size < torch.inf:
            self._require_routine_overflow(trainer, torch.stack(losses))
        elif size:
            self._idle_steps = None
        elif self._idle_steps is not None:
            self._idle_steps += 1
            if self._idle_steps == min(_STEPS_WITHOUT_GRADIENT, trainer.max_steps):
                warnings.warn(
                    "nothing is being learned: every gradient so far is zero. Most likely every "
                    "code is too, because the layers' threshold is too high for the data's units.",
                    stacklevel=1,
                )

    def _require_routine_overflow(self, trainer: Trainer, losses: torch.Tensor) -> None:
        """Under 16-mixed the scaler finds its scale by overflowing, and skips those steps."""
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        scaled = scaler is not None and scaler.is_enabled()
        if scaler is not None and scaled and scaler.get_scale() > _LEAST_SCALE:
            finite = bool(losses.isfinite().all())
            if trainer.strategy.reduce_boolean_decision(finite, all=True):
                return
        raise FloatingPointError(
            f"the loss or its gradient is not finite at step {trainer.global_step + 1}. "
            f"The last good model and checkpoint are in {trainer.default_root_dir}. "
            "Lower model.learning_rate, or check the scale of the data."
            + " trainer.precision=bf16-mixed has a wider range than 16-mixed."
            * scaled
        )
