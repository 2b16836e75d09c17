"""The degradation of test data. Flags override the run's config, which overrides the defaults."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources import SyntheticConfig
from deepadmm.imaging import ImageModel
from deepadmm.jobs.run_config import RunConfig
from deepadmm.measurements import Identity, Jpeg

_DEFAULTS = {"sigma": 25.0, "quality": 10, "keep": 0.5}
_WORDS = {
    "sigma": "Gaussian noise of sigma {}",
    "snr": "Gaussian noise at an SNR of {} dB",
    "quality": "JPEG quality {}",
    "keep": "a share of {} kept",
    "density": "codes of density {}",
}


def setting_of(model: ImageModel) -> str:
    """Return the name of the one setting that the model's test data depends on."""
    return "sigma" if model.takes(Identity) else "quality" if model.takes(Jpeg) else "keep"


def for_image_model(
    model: ImageModel, run: RunConfig | None, flags: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the model's setting. If its run drew that from a range, the default applies."""
    key = setting_of(model)
    own = getattr(run.degradation, key) if run else None
    value = own if own and isinstance(own, (int, float)) else _DEFAULTS[key]
    return {key: flags.get(key, value)}


def for_recovery(run: RunConfig | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``density``, and the keys of ``DegradationConfig`` that describe noise."""
    synthetic = (run.data.get("synthetic") if run else None) or {}
    density = flags.get("density", synthetic.get("density", SyntheticConfig.density))
    noise = {"snr": flags["snr"]} if "snr" in flags else {}
    if run and not noise:
        own = settings_of(run.degradation)
        noise = {key: own[key] for key in ("sigma", "snr", "impulse", "photons") if key in own}
    return {"density": density, **({} if noise.get("snr") == math.inf else noise)}


def settings_of(config: DegradationConfig) -> dict[str, Any]:
    """Return the keys that differ from their defaults, or that the measurement depends on."""
    needed = {"mask": "keep", "matrix": "keep", "fourier": "keep", "jpeg": "quality"}
    needed |= {"blur": "blur_width", "downsample": "scale"}
    own = None if config.file else needed.get(str(config.measurement))
    settings = {
        field.name: getattr(config, field.name)
        for field in dataclasses.fields(config)
        if field.name == own or getattr(config, field.name) != field.default
    }
    return {k: v for k, v in settings.items() if k != "sigma" or config.snr is None}


def in_words(settings: Mapping[str, Any]) -> str:
    """Describe the settings in one line, and say so if there is no noise."""
    given = {key: value for key, value in settings.items() if value is not None and value != 0}
    parts = [_WORDS.get(key, f"{key} {{}}").format(_text(value)) for key, value in given.items()]
    is_noisy = given.keys() & {"sigma", "snr", "impulse", "photons", "degradation"}
    return ", ".join(parts if is_noisy else [*parts, "no added noise"])


def _text(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return " to ".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
