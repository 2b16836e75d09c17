"""The keys of a fine-tuning run that has no clean data."""

from typing import Any

from torch import nn

from deepadmm.data.checks import import_class
from deepadmm.jobs.finetune.frames import StretchedFrames
from deepadmm.jobs.finetune.recipe import Config
from deepadmm.jobs.finetune.wishes import Wishes
from deepadmm.training.objectives.built_in import OBJECTIVES

NAMES = "recorrupt", "split"
_ADDED_NOISE = {"sigma": 0, "snr": None, "photons": None, "impulse": 0}


def objective_name(objective: Any) -> str | None:
    """Return one of ``NAMES`` if a config's ``model.objective`` is that objective."""
    path = str(objective.get("class_path") if isinstance(objective, dict) else objective)
    if not path.startswith("deepadmm."):
        return path if path in NAMES else None
    kind = import_class("model.objective", path)
    return next((name for name, each in OBJECTIVES.items() if name in NAMES and each is kind), None)


def add_degraded_frames(
    config: Config, trained: Config, wishes: Wishes, model: nn.Module, key: str | None
) -> list[str]:
    """Set the keys for noisy or masked frames, and return notes on what was decided.

    ``trained`` is the section data of the model's own run, if it has one.
    """
    data, name = config["data"], objective_name(config["model"]["objective"])
    degradation = data.get("degradation") or {}
    kind = degradation.get("measurement")
    wishes.refuse(["targets", "quality"], f"does not go with the objective {name}")
    data |= {"source": str(wishes.data), "simulate": "never", "zoom_out": 1.0}
    data["degradation"] = degradation | _ADDED_NOISE
    if not wishes.data.is_dir():
        data["images"] = True
    if name == "split":
        if kind != "mask":
            raise ValueError(
                "the objective split needs k-space files for an MRI model, or images with missing "
                f"pixels for an inpainter. {wishes.model} and {wishes.data} are neither."
            )
        wishes.refuse(["sigma"], "does not go with the objective split")
        return ["Black pixels are taken to be missing."]
    if kind not in (None, "identity") or "class_path" in degradation or degradation.get("camera"):
        raise ValueError(
            f"the objective recorrupt adapts a denoiser for white noise, such as denoise, and "
            f"{wishes.model} is not one"
        )
    notes = [_add_noise(data, trained, wishes)]
    if getattr(model, "stretch", False):
        arguments = {
            "source": str(wishes.data.absolute()),
            "channels": data["channels"],
            "key": key,
        }
        path = f"{StretchedFrames.__module__}.{StretchedFrames.__name__}"
        data["source"] = {"class_path": path, "init_args": arguments}
    return notes


def _add_noise(data: Config, trained: Config, wishes: Wishes) -> str:
    stated = {"gain": wishes.gain, "offset": wishes.offset}
    is_stated = any(value is not None for value in stated.values())
    implied = "photon" if is_stated else "gaussian" if wishes.sigma else trained.get("noise")
    data["noise"] = wishes.noise or implied or "gaussian"
    if data["noise"] == "photon":
        wishes.refuse(["sigma"], "is the level of Gaussian noise. For photon noise, give --gain.")
        data |= stated
        unknown = " and ".join(name for name, value in stated.items() if value is None)
        return "The frames are taken to have photon noise" + (
            f", whose {unknown} will be estimated for each." if unknown else "."
        )
    wishes.refuse(list(stated), "describes photon noise, and does not go with --noise gaussian")
    if wishes.sigma is None:
        return (
            "The frames are taken to have Gaussian noise, whose level will be estimated for each. "
            "If it grows with the brightness, add --noise photon."
        )
    if len(wishes.sigma) > 1 or not wishes.sigma[0]:
        raise ValueError("--sigma is the level of the frames' own noise: give one positive value")
    data["degradation"]["sigma"] = wishes.sigma[0]
    return f"The frames are taken to have Gaussian noise of sigma {wishes.sigma[0]:g}."
