"""Arguments that several commands share."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

MODEL_HELP = "denoise, jpeg, a .safetensors file or the folder of a run"


def add_output(parser: ArgumentParser, help: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", required=required, type=Path, help=help)
    parser.add_argument("--force", action="store_true", help="replace existing results")


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")


def usable_device(name: str) -> "torch.device":
    import torch

    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name} cannot be used: {error}") from None


def non_negative(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise ArgumentTypeError(f"must be zero or positive, got {text}")
    return float(text)
