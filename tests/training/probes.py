"""Classes that training runs load by name."""

import os
import signal
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback


class Witness(Callback):
    """Saves each rank's first batch, weights and gradients, and whatever else it opens to write."""

    def setup(self, trainer, module, stage):
        self.written = []

        def audit(event, arguments):
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
                self.written.append(str(arguments[0]))

        sys.addaudithook(audit)

    def on_train_batch_start(self, trainer, module, batch, index):
        if not trainer.global_step:
            weights = {name: value.clone() for name, value in module.state_dict().items()}
            self.seen = {"batch": batch, "weights": weights}

    def on_after_backward(self, trainer, module):
        if not trainer.global_step:
            learned = [p for p in module.parameters() if p.requires_grad]
            self.seen["gradients"] = [p.grad.clone() for p in learned]

    def teardown(self, trainer, module, stage):
        seen = {**self.seen, "written": list(self.written)}
        torch.save(seen, Path(os.environ["WITNESS"]) / f"rank-{trainer.global_rank}.pt")


class Stop(Callback):
    """Sends the signal that STOP_WITH names in step 4, between two checkpoints."""

    def on_train_batch_start(self, trainer, *arguments):
        if trainer.global_step == 3 and "STOP_WITH" in os.environ:
            signal.raise_signal(getattr(signal, os.environ["STOP_WITH"]))


class Halve(torch.nn.Module):
    """A z-update that is not registered."""

    def forward(self, target, step):
        return target / 2
