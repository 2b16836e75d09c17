"""Describing the degradation under which a model was scored."""

import dataclasses
from typing import Any

from deepadmm.data.degradations import DegradationConfig

NOISE_KEYS = "sigma", "snr", "impulse", "photons"
_WORDS = {
    "sigma": "Gaussian noise of sigma {}",
    "snr": "Gaussian noise at an SNR of {} dB",
    "quality": "JPEG quality {}",
    "keep": "a share of {} kept",
    "lines": "{} lines",
    "centre_fraction": "centre fraction {}",
    "density": "codes of density {}",
}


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


def in_words(settings: dict[str, Any]) -> str:
    """Describe the settings in one line, and say so if there is no noise."""
    given = {key: value for key, value in settings.items() if value is not None and value != 0}
    parts = [_WORDS.get(key, f"{key} {{}}").format(_text(value)) for key, value in given.items()]
    is_noisy = given.keys() & {*NOISE_KEYS, "degradation"}
    return ", ".join(parts if is_noisy else [*parts, "no added noise"])


def _text(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return " to ".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
