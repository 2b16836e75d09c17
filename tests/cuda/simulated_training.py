"""Lightning on the simulated device.

with Simulator():
    main(["train", "--config=denoise-quick", *trainer_flags()])

``count_steps`` does that, and returns what each step cost.
"""

from collections import Counter
from typing import NamedTuple

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy, StrategyRegistry
from torch.optim.optimizer import register_optimizer_step_post_hook

from deepadmm.cli import main
from tests.cuda.simulated import DEVICE, NAME, Simulator


class Step(NamedTuple):
    """The simulator's counters, from the end of one optimiser step to the end of the next."""

    operators: Counter
    files: Counter
    waits: Counter


def trainer_flags(precision=None):
    """The flags that put ``deepadmm train`` on the device, in "16-mixed" or "bf16-mixed" if given.

    A run keeps them in its config, so ``--resume`` needs none.
    """
    if NAME not in AcceleratorRegistry:
        AcceleratorRegistry.register(NAME, _Accelerator)
        StrategyRegistry.register(NAME, SingleDeviceStrategy, device=DEVICE)
    flags = [f"--trainer.accelerator={NAME}", f"--trainer.strategy={NAME}"]
    if precision is not None:
        plugin = f"{{class_path: {__name__}.Mixed, init_args: {{precision: {precision}}}}}"
        flags.append(f"--trainer.plugins={plugin}")
    return flags


def count_steps(folder, *words, steps, precision=None):
    """Run ``deepadmm train`` with these arguments, stop it after ``steps``, and list each ``Step``.

    The first one includes the setup. The run is cut short, so it does not validate at its end.
    """
    counted, simulator = [], Simulator()

    def record(*_):
        counted.append(Step(simulator.operators, simulator.files, simulator.waits))
        simulator.reset()
        if len(counted) == steps:
            raise _Finished

    words = ["train", f"--output={folder}", *words, *trainer_flags(precision)]
    try:
        with register_optimizer_step_post_hook(record), simulator:
            status = main([*words, "--trainer.enable_progress_bar=false"])
    except _Finished:
        return counted
    raise AssertionError(f"The run ended with status {status} after {len(counted)} steps.")


class Mixed(MixedPrecision):
    """Lightning's own plugin would turn autocast on for CUDA, whatever the accelerator."""

    def __init__(self, precision: str):
        scaler = torch.amp.GradScaler(NAME) if precision == "16-mixed" else None
        super().__init__(precision, NAME, scaler)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's accelerator refuses any other device here."""

    @staticmethod
    def name():
        return NAME


class _Finished(BaseException):
    """It is no ``Exception``, so that the command does not handle it."""
