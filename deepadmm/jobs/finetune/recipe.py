"""The config that fine-tunes a saved model. It is derived from the model and from its training."""

import copy
import dataclasses
from typing import Any

from torch import nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging import ImageModel, MriReconstructor, Reconstructor
from deepadmm.imaging.models import (
    CameraDenoiser,
    Denoiser,
    Inpainter,
    JpegRestorer,
    has_context,
    network_of,
)
from deepadmm.io.models.descriptions import describe
from deepadmm.layers import ZUpdate
from deepadmm.measurements import Identity
from deepadmm.network import ADMMNet, UnrolledNetwork
from deepadmm.penalties import BUILT_IN
from deepadmm.training.config.files import built_in_configs, read_config
from deepadmm.training.config.network import NetworkConfig
from deepadmm.training.optim.equivariance import make_equivariant

Config = dict[str, Any]

#: Every fine-tuning run has this callback, which also tells that its rates are already low.
CALLBACK = "deepadmm.training.callbacks.fine_tuning.FineTuning"
RATES = "learning_rate", "scalar_learning_rate", "context_learning_rate"
# Training ended at a rate near zero. Its peak rate would undo more than a short run can regain.
_RATE_FRACTION = 0.25
# The configs that trained each kind of model, with a Context and without one.
_BUILT_IN: dict[type[ImageModel], tuple[str, str]] = {
    CameraDenoiser: ("camera", "camera"),
    Denoiser: ("denoise-v2", "denoise-v1"),
    JpegRestorer: ("jpeg-v2", "jpeg-v1"),
    Reconstructor: ("reconstruct", "reconstruct"),
    MriReconstructor: ("mri", "mri"),
    Inpainter: ("inpaint", "inpaint"),
}
# The other keys of data describe the files that the model was trained on.
_KEPT_DATA = "batch_size", "crop", "channels", "high_pass", "zoom_out", "degradation", "weights"
_MAX_BATCH_SIZE = 4


def fine_tuning_config(name: str, model: nn.Module, run: Config | None) -> Config:
    """Return the sections model and data, without a source. ``model`` has a single network."""
    trained = run or _built_in_config(name, model)
    section, network = dict(trained["model"]), network_of(model)
    if CALLBACK not in str(trained["trainer"].get("callbacks")):
        section |= {key: float(f"{_RATE_FRACTION * section[key]:.3g}") for key in _rates(section)}
    section |= {"start_from": name, **_network_keys(network)}
    section["turns"] = bool(section.get("turns")) and _is_equivariant(network)
    # They suit the machine and the length of the first run.
    section |= {"compile": False, "cuda_graph": False}
    data = {key: value for key, value in trained["data"].items() if key in _KEPT_DATA}
    if isinstance(model, ImageModel):
        section["image_model"] = _class_spec(model, leave_out={"network"})
        if not isinstance(model, MriReconstructor) and (model.channels == 3 or run is None):
            data["channels"] = model.channels
    if run is None:
        data["batch_size"] = min(data["batch_size"], _MAX_BATCH_SIZE)
    return {"model": section, "data": data | {"workers": "auto"}}


def _rates(section: Config) -> list[str]:
    return [key for key in RATES if section.get(key) is not None]


def _built_in_config(name: str, model: nn.Module) -> Config:
    names = next((pair for kind, pair in _BUILT_IN.items() if isinstance(model, kind)), None)
    if names is None and isinstance(model, ImageModel) and model.takes(Identity):
        names = _BUILT_IN[Denoiser]
    if names is None:
        raise ValueError(
            f"{name} is a {type(model).__name__}, and its file does not say what it was trained "
            "to do. Give the folder of its run, or use deepadmm train with a config and "
            f"--model.start_from={name}"
        )
    files = {path.stem: path for path in built_in_configs()}
    stem = names[not has_context(network_of(model))]
    config = read_config(files[stem])
    # A second stage may have changed the loss, and the model is then an optimum of that one.
    last = read_config(files.get(f"{stem}-finish", files[stem]))["model"]
    config["model"] |= {key: last[key] for key in ("loss", "sigma_power") if key in last}
    return config


def _is_equivariant(network: UnrolledNetwork) -> bool:
    try:
        make_equivariant(copy.deepcopy(network), is_new=False)
    except ValueError:
        return False
    return True


def _network_keys(network: UnrolledNetwork) -> Config:
    """Return ``model.network`` and ``model.algorithm``. The saved weights replace their values."""
    saved, known = network.config(), {field.name for field in dataclasses.fields(NetworkConfig)}
    keys = {key: value for key, value in saved.items() if key in known}
    keys["shrinkage"] = [_shrinkage(each) for each in saved["shrinkage"]]
    keys["complex"] = network.dictionaries[0].atoms().is_complex()
    parts = zip(network.dictionaries, network.last_stage.z_updates, saved["mu"], strict=True)
    keys["layers"] = [_layer(*each) for each in parts]
    if type(network) is ADMMNet:
        return {"network": keys, "algorithm": "admm"}
    algorithm = _class_spec(network, leave_out=known | {"dictionaries", "threshold", "mu"})
    return {"network": keys, "algorithm": algorithm}


def _layer(dictionary: Any, update: nn.Module, mu: float) -> Config:
    per_atom = not isinstance(update, ZUpdate) or bool(update.threshold().ndim)
    layer = {"atoms": len(dictionary.atoms()), "per_atom": per_atom, "mu": mu}
    if not isinstance(dictionary, ConvDictionary):
        return layer
    if len(set(dictionary.stride)) > 1:
        raise ValueError(f"a config has one stride for all axes, but this has {dictionary.stride}")
    return layer | {"kernel_size": list(dictionary.kernel_size), "stride": dictionary.stride[0]}


def _shrinkage(shrinkage: str | nn.Module) -> str | Config:
    if isinstance(shrinkage, str):
        return shrinkage
    spec = _class_spec(shrinkage, leave_out=set())
    if type(shrinkage) not in BUILT_IN.values():
        return spec
    arguments = ", ".join(f"{name}={value}" for name, value in spec["init_args"].items())
    return f"{type(shrinkage).__name__}({arguments})"


def _class_spec(module: nn.Module, leave_out: set[str]) -> Config:
    arguments, kind = describe(module)["arguments"], type(module)
    # A config outlives the layout of the package, so it gets a public name where there is one.
    package, part, *_ = *kind.__module__.split("."), ""
    is_public = package == "deepadmm" and part in ("imaging", "baselines")
    return {
        "class_path": f"{f'deepadmm.{part}' if is_public else kind.__module__}.{kind.__name__}",
        "init_args": {name: value for name, value in arguments.items() if name not in leave_out},
    }
