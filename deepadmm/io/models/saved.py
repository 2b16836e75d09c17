"""Saving and loading models. A model is one safetensors file, with its description as metadata."""

import json
import os
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from deepadmm.io.atomic import write_atomically
from deepadmm.io.errors import check_format_version
from deepadmm.io.models import measurements
from deepadmm.io.models.descriptions import TOO_DEEP, build, check_size, describe
from deepadmm.layers.parameters import Positive, Relaxation
from deepadmm.network.frozen import Frozen

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 8 * 2**30
PRETRAINED = (
    "denoise",
    "denoise-colour",
    "camera",
    "jpeg",
    "reconstruct",
    "mri",
    "denoise-v1",
    "jpeg-v1",
)
VERSIONED_NAMES = {"denoise-v2": "denoise", "jpeg-v2": "jpeg"}
MODEL, BEST, CHECKPOINT = "model.safetensors", "best.safetensors", "checkpoints/last.ckpt"

_MANY_STAGES = 100
_PRETRAINED_FOLDER = Path(__file__).parents[2] / "pretrained"


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model or a measurement atomically, replacing any file at ``path``."""
    if isinstance(model, Frozen):
        raise ValueError("cannot save a frozen model: save the original, and freeze it on loading")
    split = measurements.to_parts if measurements.is_own_measurement(model) else _model_parts
    description, tensors = split(model)
    metadata = {"deepadmm": json.dumps({"format_version": FORMAT_VERSION, "model": description})}
    copies = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    write_atomically(path, safetensors.torch.save(copies, metadata))


def _model_parts(model: nn.Module) -> tuple[Any, dict[str, Tensor]]:
    description = json.loads(json.dumps(describe(model)))
    rebuilt = _build_on_meta(description, tensors=None)
    stored_as, tensors = _storage_names(rebuilt), model.state_dict(keep_vars=True)
    if _structure(model) != _structure(rebuilt) or any(
        tensors[name] is not tensors[first] for name, first in stored_as.items()
    ):
        raise ValueError(
            "cannot save a model whose modules were replaced after it was built, since the file "
            "could not rebuild it. Pass your own z-update to ADMMNet as shrinkage."
        )
    return description, {name: tensors[name] for name in stored_as.values()}


def load(path: str | os.PathLike[str]) -> Any:
    """Load a model file, a run folder or a pretrained model, on the CPU and in eval mode.

    The pretrained models are "denoise", "denoise-colour", "camera", "jpeg", "reconstruct" and
    "mri". "denoise" passes RGB images to "denoise-colour". "denoise-v2" and "jpeg-v2" are the
    versioned names of "denoise" and "jpeg". Their predecessors are "denoise-v1" and "jpeg-v1".
    """
    if path in PRETRAINED and _exists_locally(path):
        warnings.warn(
            f"{path} is the name of a pretrained model, so that model was loaded. To load your "
            f"own model of that name, write ./{path}",
            stacklevel=2,
        )
    path = unversioned(path)
    model = _load(path)
    if path == "denoise":
        model.rgb = _load("denoise-colour")
    return model


def unversioned(name: Any) -> Any:
    """Map "denoise-v2" to "denoise" and "jpeg-v2" to "jpeg", unless a local model has that name."""
    return VERSIONED_NAMES[name] if name in VERSIONED_NAMES and not _exists_locally(name) else name


def _exists_locally(name: str | os.PathLike[str]) -> bool:
    return Path(name).is_file() or Path(name, MODEL).is_file()


def _load(path: str | os.PathLike[str]) -> Any:
    file = _PRETRAINED_FOLDER / f"{path}.safetensors" if path in PRETRAINED else Path(path)
    file = file / MODEL if file.is_dir() else file
    if not file.is_file():
        raise FileNotFoundError(
            f"{path}: no such model file. The pretrained models are {', '.join(PRETRAINED)}."
        )
    try:
        return _read(file).eval()
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a safetensors file ({error})") from None
    except RecursionError:
        raise ValueError(f"cannot load {path}: {TOO_DEEP}") from None
    except (TypeError, KeyError, AttributeError, RuntimeError, OverflowError) as error:
        raise ValueError(f"cannot load {path}: its description is damaged ({error})") from None
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def is_saved_model(path: Path) -> bool:
    """Return whether a safetensors file is a model of deepadmm's. A damaged file is not."""
    try:
        with safetensors.safe_open(path, "pt") as stored:
            return "deepadmm" in (stored.metadata() or {})
    except safetensors.SafetensorError:
        return False


def require_known_format(version: int) -> None:
    check_format_version(version, FORMAT_VERSION)


def _read(file: Path) -> nn.Module:
    if file.stat().st_size > MAX_MODEL_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_MODEL_BYTES // 2**30} GiB")
    with safetensors.safe_open(file, "pt") as stored:
        if "deepadmm" not in (stored.metadata() or {}):
            raise ValueError("it is a safetensors file, but not a deepadmm model")
        description = json.loads(stored.metadata()["deepadmm"])
        require_known_format(description["format_version"])

        shapes = {name: stored.get_slice(name).get_shape() for name in stored.keys()}  # noqa: SIM118
        is_measurement = measurements.is_description(description["model"])
        # The shapes are checked on the meta device, so that a false description cannot allocate
        # memory. Pretrained models skip the check, because that device takes a second to start.
        if not is_measurement and file.parent != _PRETRAINED_FOLDER:
            described = _build_on_meta(description["model"], len(shapes))
            state, names = described.state_dict(), _storage_names(described).values()
            if shapes != {name: list(state[name].shape) for name in names}:
                raise ValueError("its tensors do not match the model that it describes")
        tensors = {name: stored.get_tensor(name).clone() for name in shapes}

    if is_measurement:
        return measurements.from_parts(description["model"], tensors)
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        model: nn.Module = build(description["model"])
    _assign(model, {name: tensors[first] for name, first in _storage_names(model).items()})
    return model


def _assign(model: nn.Module, tensors: dict[str, Tensor]) -> None:
    """Load the tensors, stage by stage if there are many: ``load_state_dict`` is quadratic."""
    owners: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for name, tensor in tensors.items():
        stage = re.match(r"(.*?\bstages\.\d+)\.(.*)", name)
        owner, inner = stage.groups() if stage else ("", name)
        owners[owner][inner] = tensor
    if len(owners) <= _MANY_STAGES:
        model.load_state_dict(tensors, assign=True)
        return
    for owner, own in owners.items():
        model.get_submodule(owner).load_state_dict(own, assign=True, strict=False)


def _build_on_meta(description: Any, tensors: int | None) -> nn.Module:
    check_size(description, tensors)
    with torch.device("meta"):
        model: nn.Module = build(description)
    return model


def _storage_names(model: nn.Module) -> dict[str, str]:
    """Map each tensor's name to its first name. A tied tensor has several, and is stored once."""
    first: dict[int, str] = {}
    tensors: dict[str, Tensor] = model.state_dict(keep_vars=True)
    return {name: first.setdefault(id(tensor), name) for name, tensor in tensors.items()}


def _structure(model: nn.Module) -> tuple[object, ...]:
    modules = model.named_modules(remove_duplicate=False)
    kinds = [(name, type(module), _repr_of_settings(module)) for name, module in modules]
    return kinds, {name: tensor.shape for name, tensor in model.state_dict().items()}


def _repr_of_settings(module: nn.Module) -> str:
    """Describe a module, but not a parameter container, whose text includes values or a device."""
    containers = nn.ParameterList, nn.ParameterDict, Positive, Relaxation
    return "" if isinstance(module, containers) else module.extra_repr()
