"""Degradations, with one class for each kind, and the function that builds one from a config."""

import dataclasses
import warnings

from deepadmm.data.checks import ClassSpec, instantiate
from deepadmm.data.degradations import assorted, linear, mri, noise, scans
from deepadmm.data.degradations.base import BuiltIn, Degradation, DegradationConfig
from deepadmm.data.sources.base import Batch
from deepadmm.utils.checks import one_of

__all__ = ["Batch", "Degradation", "DegradationConfig"]

# The class for each value of data.degradation.measurement.
_KINDS: dict[str, type[BuiltIn]] = {
    "null": noise.Noise,
    "identity": linear.IdentityDegradation,
    "mask": linear.MaskDegradation,
    "matrix": linear.MatrixDegradation,
    "blur": linear.BlurDegradation,
    "downsample": linear.DownsampleDegradation,
    "fourier": linear.FourierDegradation,
    "physics": linear.PhysicsDegradation,
    "jpeg": linear.JpegCompression,
    "assorted": assorted.Assorted,
    "mri": mri.MriSampling,
}


def build_degradation(
    config: DegradationConfig | ClassSpec,
    signal_shape: tuple[int, ...],
    images: bool,
    *,
    kspace: bool = False,
) -> Degradation:
    """Build and set up the degradation that ``data.degradation`` describes.

    ``kspace`` says that the source holds measured scans, so that nothing needs to be simulated.
    """
    if isinstance(config, DegradationConfig):
        degradation: Degradation = _built_in(config, kspace)
    else:
        degradation = instantiate("data.degradation", config, Degradation)
    degradation.setup(signal_shape, images)
    return degradation


def _built_in(config: DegradationConfig, kspace: bool) -> BuiltIn:
    name = one_of("degradation.measurement", config.measurement or "null", _KINDS)
    kind = scans.ScanSampling if kspace else _KINDS[name]
    for field in dataclasses.fields(config)[1:]:
        is_set = getattr(config, field.name) != field.default
        if is_set and field.name not in kind.keys | kind.ignored_keys:
            users = [other for other in _KINDS if field.name in _KINDS[other].keys]
            users = users or ["mri, with k-space files in data.source"]
            raise ValueError(
                f"degradation.{field.name} does not go with measurement {name}: "
                f"it needs {' or '.join(users)}"
            )
    if config.weight is not None and "weight" not in kind.keys:
        warnings.warn(
            f"degradation.weight does nothing with measurement {name}. "
            "For a data term on the signal itself, use identity.",
            stacklevel=1,
        )
    config.check()
    return noise.CameraNoise(config) if config.camera else kind(config)
