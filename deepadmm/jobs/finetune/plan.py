"""Turning a model, a folder and a few wishes into the arguments of a training run."""

import dataclasses
import itertools
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from torch import nn

from deepadmm.data.sources.scans import scan_files
from deepadmm.imaging import ImageModel
from deepadmm.imaging.models import CameraDenoiser, Denoiser, network_of
from deepadmm.imaging.models.measured import MeasuredModel
from deepadmm.io.images import READ_SUFFIXES
from deepadmm.io.models.saved import PRETRAINED, load, unversioned
from deepadmm.jobs.finetune.frames import survey_frames
from deepadmm.jobs.finetune.images import ScaledImages, Survey
from deepadmm.jobs.finetune.recipe import CALLBACK, Config, fine_tuning_config
from deepadmm.jobs.finetune.self_supervised import add_degraded_frames, objective_name
from deepadmm.jobs.finetune.wishes import Wishes
from deepadmm.jobs.run_config import config_file
from deepadmm.measurements import Fourier
from deepadmm.network.classifier import Classifier
from deepadmm.training.config.files import as_text, parse_yaml, read_from_here
from deepadmm.training.run import train
from deepadmm.training.run_folder import METRICS

_STEPS, _VALIDATIONS, _MAX_HELD_OUT = 600, 6, 8
# The speed is measured over this many steps, after as many that warm up.
_TIMED_STEPS = 6
# A step on several coils is slow, so self-supervised training takes narrower strips of a scan.
_STRIP_ROWS = 32


class Plan(NamedTuple):
    """``words`` are the arguments of ``train``. ``notes`` tell the user what was decided.

    ``restore_flags`` make ``restore`` run the result as it was trained.
    """

    words: list[str]
    notes: list[str]
    is_image_model: bool
    needs_clean: bool
    restore_flags: str


def plan(wishes: Wishes, overrides: Sequence[str]) -> Plan:
    """Plan the run. ``overrides`` set config keys, and win over everything else."""
    saved, name = load(wishes.model), wishes.model
    network_of(saved)  # It raises for a file that holds a measurement.
    if isinstance(saved, Classifier):
        raise ValueError(
            f"{name} is a classifier. Use deepadmm train with its config and "
            f"--model.start_from={name}"
        )
    for key, flag in (("data.source", "--data"), ("data.targets", "--targets")):
        if _override(overrides, key) is not None:
            raise ValueError(f"finetune takes {flag} in place of --{key}")
    file, array_key = config_file(name), _override(overrides, "data.key")
    run = read_from_here(file)[0] if file else None
    objective = _objective(wishes, overrides, run)
    own_objective = objective_name(objective)
    if own_objective == "recorrupt":
        wishes = _with_noise_keys(wishes, overrides)
    else:
        wishes.refuse(["noise", "gain", "offset"], "goes with --objective recorrupt")
    takes_kspace = isinstance(saved, ImageModel) and saved.takes(Fourier)
    scans = _scans(wishes) if takes_kspace else []
    if scans:
        survey = Survey(len(scans))
    else:
        reason = "applies only to k-space files" + ", for an MRI model" * (not takes_kspace)
        wishes.refuse(["axes", "centred", "coil_images"], reason)
        survey = _survey(wishes, array_key, is_degraded=own_objective is not None)
    notes = []
    model, channels = saved, _override(overrides, "data.channels")
    has_two_networks = isinstance(saved, Denoiser) and saved.colour is not None
    if has_two_networks:
        is_colour = survey.is_colour if channels is None else channels == "3"
        model, tuned = saved.colour if is_colour else saved, "colour" if is_colour else "grey"
        del saved.rgb
        notes.append(f"The {tuned} network of {name} is fine-tuned, and its other one is kept.")
    if isinstance(model, Denoiser):  # Like a pretrained denoiser, the result works in any units.
        model.stretch = saved.stretch or unversioned(name) in PRETRAINED

    config = fine_tuning_config(name, model, run)
    config["model"]["objective"], data = objective, config["data"]
    if has_two_networks or channels in ("1", "3"):
        data["channels"] = int(channels or model.channels)
    data["validation"] = min(max(round(survey.images / 5), 1), _MAX_HELD_OUT)
    if scans:
        _add_scans(data, wishes, own_objective, len(scans))
    elif own_objective:
        trained = run["data"] if run else {}
        notes += add_degraded_frames(config, trained, wishes, model, array_key)
    else:
        data["degradation"] = _degradation(data.get("degradation") or {}, wishes, survey)
        is_overridden = any(w.startswith(("--data.degradation", "--config")) for w in overrides)
        if isinstance(model, Denoiser) and not (survey.has_pairs or is_overridden):
            _require_noise(data["degradation"], name)
        notes += _add_source(data, wishes, survey, model)

    def words(steps: int) -> list[str]:
        trainer = {"max_steps": steps, "val_check_interval": max(-(-steps // _VALIDATIONS), 1)}
        own = [f"--{key}={as_text(keys)}" for key, keys in (config | {"trainer": trainer}).items()]
        return [*own, *overrides, f"--trainer.callbacks+={CALLBACK}"]

    given = _override(overrides, "trainer.max_steps") or ""
    steps = int(given) if given.isdigit() else wishes.steps or _STEPS
    if wishes.minutes and not given:
        steps = max(round(60 * wishes.minutes / _seconds_per_step(words(steps))), 1)
        notes.append(f"{wishes.minutes:g} minutes are about {steps} steps on this machine.")
    is_image_model = isinstance(model, ImageModel)
    flags = _restore_flags(data) if own_objective else ""
    return Plan(words(steps), notes, is_image_model, own_objective is None, flags)


def _objective(wishes: Wishes, overrides: Sequence[str], run: Config | None) -> Any:
    """Return ``model.objective``. If the model's own run had that objective, keep its arguments."""
    if (given := _override(overrides, "model.objective")) is not None:
        return parse_yaml(given, "--model.objective")
    trained = run["model"].get("objective", "restore") if run else "restore"
    return trained if wishes.objective in (None, objective_name(trained)) else wishes.objective


def _scans(wishes: Wishes) -> list[Path]:
    is_array = wishes.data.is_file() and wishes.data.suffix.lower() not in READ_SUFFIXES
    return [wishes.data] if is_array else scan_files(wishes.data)


def _survey(wishes: Wishes, key: str | None, *, is_degraded: bool) -> Survey:
    if is_degraded and not wishes.data.exists():
        raise ValueError(f"--data {wishes.data} does not exist")
    if is_degraded:
        return survey_frames(wishes.data, key)
    if not wishes.data.is_dir():
        raise ValueError(f"--data {wishes.data} is not a folder of images")
    return Survey.of(wishes.data, wishes.targets)


def _add_scans(data: Config, wishes: Wishes, objective: str | None, files: int) -> None:
    wishes.refuse(["sigma", "targets", "quality"], "does not apply to k-space files")
    stored_as = {"axes": wishes.axes, "centred": wishes.centred, "coil_images": wishes.coil_images}
    data |= {"source": str(wishes.data), "scans": stored_as, "zoom_out": 1.0}
    data["degradation"]["sigma"] = 0  # They have their own noise.
    if files == 1:  # A share of its slices is held out.
        del data["validation"]
    if objective:
        data |= {"simulate": "once", "crop": min(data["crop"], _STRIP_ROWS)}


def _with_noise_keys(wishes: Wishes, overrides: Sequence[str]) -> Wishes:
    """Treat the config keys that describe the frames' noise like the flags that set them."""
    changes: dict[str, Any] = {}
    for key in ("noise", "gain", "offset", "degradation.sigma"):
        if (text := _override(overrides, f"data.{key}")) is None:
            continue
        value = parse_yaml(text, f"--data.{key}")
        if key != "degradation.sigma":
            changes[key] = value
        else:  # Zero and a range mean that the level is estimated.
            changes["sigma"] = [value] if isinstance(value, (int, float)) and value else None
    return dataclasses.replace(wishes, **changes)


def _restore_flags(data: Config) -> str:
    """Return the flags that describe the data of a self-supervised run to ``restore``."""
    if "scans" in data:
        flags = data["scans"]
    elif data.get("noise") == "photon":
        flags = {key: data[key] for key in ("noise", "gain", "offset")}
    else:
        flags = {"sigma": data["degradation"]["sigma"] or None}
    return "".join(
        f" --{key.replace('_', '-')}" + ("" if value is True else f" {value}")
        for key, value in flags.items()
        if value is not None and value is not False
    )


def _override(overrides: Sequence[str], key: str) -> str | None:
    """Return the last value that the command line gives to ``key``."""
    parts = [part for word in overrides for part in word.split("=", 1)]
    values = [value for flag, value in itertools.pairwise(parts) if flag == f"--{key}"]
    return values[-1] if values else None


def _degradation(trained: Config, wishes: Wishes, survey: Survey) -> Config:
    """Return the degradation that the model was trained on, changed as the flags ask."""
    changes: dict[str, Any] = {}
    is_jpeg = trained.get("measurement") == "jpeg"
    for key, values in (("sigma", wishes.sigma), ("quality", wishes.quality)):
        if values is None:
            continue
        if len(values) > 2 or values[0] > values[-1]:
            raise ValueError(f"--{key} takes one value, or the lowest and the highest")
        if "class_path" in trained or is_jpeg != (key == "quality"):
            raise ValueError(f"--{key} does not apply to {wishes.model}")
        changes[key] = values[0] if len(values) == 1 else list(values)
    if "sigma" in changes:
        changes["snr"] = None
    if not survey.has_pairs or "class_path" in trained:
        return trained | changes
    # Nothing is added to pairs. Zero or a range means that each input's level is estimated.
    unknown = [1, 255] if trained.get("camera") else 0
    return trained | {"sigma": unknown, "snr": None, "photons": None, "impulse": 0} | changes


def _require_noise(degradation: Config, name: str) -> None:
    if not any(
        degradation.get(key) for key in ("class_path", "sigma", "snr", "photons", "impulse")
    ):
        raise ValueError(
            f"the images are not pairs, and no noise would be added to them. Give --sigma, or the "
            f"pairs that {name} should learn from."
        )


def _add_source(data: Config, wishes: Wishes, survey: Survey, model: nn.Module) -> list[str]:
    """Set the keys that name the images, and return a note on each change to their values."""
    notes, data["source"] = [], str(wishes.data)
    is_stretched = isinstance(model, MeasuredModel) or getattr(model, "stretch", False)
    stretch = survey.stretched is not None and is_stretched
    match = survey.mismatched is not None and isinstance(model, Denoiser)
    if stretch:
        notes.append(
            f"Images such as {survey.stretched} are stretched to [0, 1], as restore does. Noise "
            "levels and scores refer to that range."
        )
    if match:
        notes.append(
            f"Inputs such as {survey.mismatched} differ from their targets in brightness, so each "
            "target is given the gain and the offset of its input."
        )
    if stretch or match:
        arguments = {
            "source": str(wishes.data.absolute()),
            "targets": wishes.targets and str(wishes.targets.absolute()),
            "channels": data.get("channels", 1),
            **{"stretch": stretch, "match": match, "camera": isinstance(model, CameraDenoiser)},
        }
        path = f"{ScaledImages.__module__}.{ScaledImages.__name__}"
        data["source"] = {"class_path": path, "init_args": arguments}
    elif survey.has_pairs:
        data["targets"] = str(wishes.targets or wishes.data)
    if stretch or survey.has_pairs:
        data["zoom_out"] = 1.0
    return notes


def _seconds_per_step(words: list[str]) -> float:
    """Time a few steps, with one validation image for each six of them."""
    keys = {"max_steps": 2 * _TIMED_STEPS, "val_check_interval": _TIMED_STEPS}
    keys |= {"limit_val_batches": 1, "enable_progress_bar": False, "logger": False}
    short = [f"--trainer.{key}={as_text(value)}" for key, value in keys.items()]
    words = [word for word in words if word != "--print_config"]
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        train([*words, *short], Path(scratch), relaunch=False)
        rows = pd.read_csv(Path(scratch) / METRICS)
    last = rows[["seconds", "step"]].diff().iloc[-1]
    return max(float(last["seconds"]), 0.01) / float(last["step"])
