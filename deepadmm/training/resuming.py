"""Going on from a run's checkpoint. Everything is checked before the run's folder is touched."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from deepadmm.io.models.saved import require_known_format
from deepadmm.training.arguments import TrainingCLI
from deepadmm.training.recorder import CHECKPOINT, CONFIG

_CHANGEABLE = (
    "model.learning_rate",
    "model.scalar_learning_rate",
    "data.source",
    "data.codes",
    "data.batch_size",
    "data.workers",
    "data.cache_megabytes",
)


def resumed(overrides: Sequence[str], folder: Path) -> tuple[TrainingCLI, Path | None]:
    """The run, and its checkpoint: None if it ended before its first, and so starts again."""
    if not (folder / CONFIG).is_file():
        raise ValueError(f"{folder} is not a run: it has no {CONFIG}")
    for key in (word[2:].partition("=")[0] for word in overrides if word.startswith("--")):
        if key not in (*_CHANGEABLE, "print_config") and not key.startswith("trainer."):
            raise ValueError(
                f"--resume cannot change {key}, only trainer.*, {', '.join(_CHANGEABLE)}. "
                f"To train on from these weights, start a run with --model.start_from={folder}"
            )
    words, path = [f"--config={folder / CONFIG}", *overrides], folder / CHECKPOINT
    if not path.exists():
        return TrainingCLI(words), None

    contents, cli = _read(path), TrainingCLI(words, fresh=False)
    try:
        cli.model.load_state_dict(contents["state_dict"])
    except RuntimeError:
        raise ValueError(f"{path} does not hold the network of {folder / CONFIG}") from None
    if cli.config.trainer.max_steps < contents["global_step"]:
        raise ValueError(f"trainer.max_steps is below the {contents['global_step']} already taken")
    return cli, path


def _read(path: Path) -> dict[str, Any]:
    try:
        contents: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        require_known_format(contents["deepadmm_format_version"])
    except (RuntimeError, EOFError, KeyError, OSError, pickle.UnpicklingError):
        raise ValueError(f"{path} is truncated, or is not a deepadmm checkpoint") from None
    except ValueError as error:
        raise ValueError(f"cannot resume from {path}: {error}") from None
    return contents
