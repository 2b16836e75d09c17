"""A DeepInverse physics, from a config's ``class_path`` and ``init_args``."""

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import torch

from deepadmm.data.sources import read_tensor


def names_a_file(argument: Any) -> bool:
    return isinstance(argument, str) and argument.lower().endswith(".npy")


def is_deepinverses_own(config: Mapping[str, Any]) -> bool:
    """Whether building it runs nobody's code but DeepInverse's."""
    path = str(config.get("class_path"))
    if not re.fullmatch(r"deepinv\.physics\.\w+", path):
        return False
    kind = _imported(path)
    return isinstance(kind, type) and issubclass(kind, _imported("deepinv.physics.Physics"))


def build_physics(config: Mapping[str, Any]) -> Any:
    """On the CPU. Whatever it draws at random is the same in every run and process."""
    path, arguments = config.get("class_path"), config.get("init_args") or {}
    is_formed = isinstance(path, str) and isinstance(arguments, dict)
    if not is_formed or config.keys() - {"class_path", "init_args"}:
        raise ValueError(f"degradation.physics takes a class_path and its init_args, got {config}")
    kind = _imported(str(path))
    arguments = {k: read_tensor(v) if names_a_file(v) else v for k, v in arguments.items()}
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        torch.default_generator.manual_seed(0)
        try:
            return kind(**arguments)
        except (TypeError, AttributeError, AssertionError, RuntimeError) as error:
            raise ValueError(
                f"degradation.physics: {path} refuses its init_args: {error}"
            ) from None


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"degradation.physics: cannot import {path!r}: {error}") from None
