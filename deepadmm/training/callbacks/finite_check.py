"""The callback that checks the gradients. All ranks share them, so all ranks stop together."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

# This is float16's smallest normal number. A gradient that overflows at this scale has diverged.
_MIN_SCALE = 2.0**-14
_STEPS_WITHOUT_GRADIENT = 20


def largest_gradient(module: nn.Module) -> Tensor:
    """Return the largest magnitude of any gradient entry, or NaN if any entry is NaN."""
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    largest: Tensor = nn.utils.get_total_norm(gradients, torch.inf, foreach=True)
    return largest


def may_read(trainer: Any, step: int) -> bool:
    """True if this step's results may be read on the host, which synchronises with a GPU."""
    if trainer.strategy.root_device.type == "cpu" or step == 1:
        return True
    return bool(trainer.log_every_n_steps) and step % trainer.log_every_n_steps == 0


class FiniteCheck(Callback):
    """Stops a run that has diverged, and warns if all gradients stay zero.

    On a GPU, the steps' gradient sizes are read together at logging steps, and before anything
    is validated or saved.
    """

    def __init__(self) -> None:
        self._zero_steps: int | None = 0
        self._losses: list[Tensor] = []
        self._unread: dict[int, Tensor] = {}

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Any) -> None:
        if _scaler(trainer) is not None:
            self._losses.append(loss.detach())

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self._record(trainer, module, trainer.global_step + 1, largest_gradient(module))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        if "largest_gradient" in outputs:  # A CUDA graph calls no hooks.
            self._record(trainer, module, trainer.global_step, outputs["largest_gradient"])

    def _record(self, trainer: Trainer, learner: Any, step: int, size: Tensor) -> None:
        self._unread[step] = size
        # A scaler synchronises at every step anyway, and replacing atoms needs finite weights.
        if may_read(trainer, step) or _scaler(trainer) is not None or learner.replaces_atoms(step):
            self._check(trainer)

    def _check(self, trainer: Trainer, *_: Any) -> None:
        unread, losses, self._unread, self._losses = self._unread, self._losses, {}, []
        sizes = torch.stack([*unread.values()]).tolist() if unread else []
        for step, size in zip(unread, sizes, strict=True):
            if not size < torch.inf:
                _require_routine_overflow(trainer, step, losses)
            elif size:
                self._zero_steps = None
            elif self._zero_steps is not None:
                self._zero_steps += 1
                if self._zero_steps == min(_STEPS_WITHOUT_GRADIENT, trainer.max_steps):
                    warnings.warn(
                        "nothing is being learned: every gradient so far is zero. The thresholds "
                        "are probably too high for the data's units, so that every code is zero.",
                        stacklevel=1,
                    )

    on_validation_start = on_save_checkpoint = on_train_end = _check  # type: ignore[assignment]


def _scaler(trainer: Trainer) -> Any:
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    return scaler if scaler is not None and scaler.is_enabled() else None


def _require_routine_overflow(trainer: Trainer, step: int, losses: list[Tensor]) -> None:
    """Raise, unless the 16-mixed scaler is only searching for its scale and skips this step."""
    scaler = _scaler(trainer)
    if scaler is not None and scaler.get_scale() > _MIN_SCALE:
        finite = bool(torch.stack(losses).isfinite().all())
        if trainer.strategy.reduce_boolean_decision(finite, all=True):
            return
    hint = " trainer.precision=bf16-mixed has a wider range than 16-mixed." if scaler else ""
    raise FloatingPointError(
        f"the loss or its gradient is not finite at step {step}. "
        f"The last good model and checkpoint are in {trainer.default_root_dir}. "
        f"Lower model.learning_rate, or check the scale of the data.{hint}"
    )
