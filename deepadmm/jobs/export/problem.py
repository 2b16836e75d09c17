"""The model that is exported, with its measurement built in, and inputs for it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging import ImageModel, MriReconstructor
from deepadmm.imaging.models import network_of
from deepadmm.imaging.models.base import require_support
from deepadmm.io.models.saved import load
from deepadmm.jobs.measurement_files import MeasurementFiles, NetworkInputs, read_weights
from deepadmm.jobs.run_config import RunConfig
from deepadmm.measurements import Identity, Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.network.classifier import Classifier
from deepadmm.utils.tensors import at_precision, per_sample

_DEFAULT_SIDE = 256
# A network's units are unknown, so some sample should be large enough to pass its thresholds.
_SCALES = 1.0, 10.0, 100.0
_NOISE = 0.1
_BUILD_IN = "Export builds the measurement in, so give it by a flag such as --blur or --fourier."


def prepare(
    name: str,
    shape: Sequence[int] | None,
    measured: MeasurementFiles,
    weights: Sequence[Path | None],
    *,
    float32: bool,
) -> tuple[nn.Module, dict[str, Tensor], str]:
    """Return the module to export, its inputs for three samples, and the name of its output."""
    model = load(name).requires_grad_(False)
    if isinstance(model, ImageModel) and not model.is_exportable:
        raise ValueError(
            f"{name} cannot be exported, because {type(model).__name__} does not support it"
        )
    if float32:
        _to_float32(model)
    signal, flags = _example_signal(model, shape), measured.flags
    inputs = model.example_inputs(signal) if isinstance(model, ImageModel) else {"signal": signal}
    if flags and isinstance(model, ImageModel) and inputs is not None:
        raise ValueError(f"--{flags[0]} does not apply to a {type(model).__name__}")
    if weights and not isinstance(model, UnrolledNetwork):
        raise ValueError(f"--weights does not apply to a {type(model).__name__}")
    if not isinstance(model, ImageModel) and (run := RunConfig.of(name)):
        _warn_if_left_out(name, run, {"measurement": flags, "weights": weights})
    output = "logits" if isinstance(model, Classifier) else "output"
    if inputs is not None and not flags and not weights:
        return model, inputs, output
    measurement, sigma = measured.read(signal.shape[1:]), {}
    if isinstance(model, ImageModel):
        kind = Identity if measurement is None else type(measurement)
        require_support(model, kind, advice=_BUILD_IN)
        if model.takes_sigma:
            sigma = {"sigma": signal.real.new_full([len(signal)], _NOISE / 2)}
    fixed = _WithMeasurement(model, measurement, read_weights(weights, network_of(model)))
    if float32:
        _to_float32(fixed)
    first = "signal" if measurement is None else "data"
    return fixed, {first: fixed.example_data(signal), **sigma}, output


def _to_float32(module: nn.Module) -> None:
    """Convert in place. ``module.float()`` would leave complex tensors in double precision."""
    for tensor in *module.parameters(), *module.buffers():
        tensor.data = at_precision(tensor.data, torch.float32)


class _WithMeasurement(nn.Module):
    """A model with a fixed measurement and fixed weights."""

    def __init__(
        self, model: nn.Module, measurement: Measurement | None, weights: Sequence[Tensor | None]
    ) -> None:
        super().__init__()
        self.model, self.measurement = model, measurement
        self._names = [f"weights_{layer + 1}" for layer in range(len(weights))]
        for name, values in zip(self._names, weights, strict=True):
            self.register_buffer(name, values)
        self.requires_grad_(False)

    def forward(self, signal: Tensor, sigma: Tensor | None = None) -> Tensor:
        if isinstance(self.model, ImageModel):
            return self.model.restore(signal, self.measurement, sigma)
        weights = {"weights": self._weights()} if isinstance(self.model, UnrolledNetwork) else {}
        output: Tensor = self.model(signal, self.measurement, **weights)
        return output

    def example_data(self, signal: Tensor) -> Tensor:
        try:
            first = NetworkInputs(signal[:1], self.measurement, self._weights())
            first.select(slice(1), network_of(self.model))
        except ValueError as error:
            raise ValueError(
                f"a program takes any batch, so its samples must share everything, but {error}"
            ) from None
        if self.measurement is None:
            return signal
        data: Tensor = self.measurement(signal).contiguous()
        return data.abs() if self.measurement.data_loss == "poisson" else data

    def _weights(self) -> list[Tensor | None]:
        return [getattr(self, name) for name in self._names]


def _warn_if_left_out(name: str, run: RunConfig, given: dict[str, Sequence[object]]) -> None:
    """Warn of each argument that training used, if no flag in ``given`` builds it in."""
    for argument, key in run.call_arguments.items():
        if not given[argument]:
            remedy = f"To build it in, give --{argument} FILE"
            if argument == "measurement" and run.degradation.measurement == "physics":
                remedy = "DeepInverse's physics is code, which cannot be built in"
            message = f"{name} was trained with {key}, which the program will not have. {remedy}."
            warnings.warn(message, stacklevel=1)


def _example_signal(model: nn.Module, shape: Sequence[int] | None) -> Tensor:
    dictionary = network_of(model).dictionaries[0]
    atoms = dictionary.atoms()
    if shape is None and isinstance(model, Classifier):
        shape = model.signal_shape
    if shape is None and isinstance(dictionary, ConvDictionary):
        if len(dictionary.kernel_size) != 2:
            raise ValueError("give --shape, with the channels and the size of one sample")
        channels = 1 if isinstance(model, MriReconstructor) else dictionary.channels
        shape = channels, _DEFAULT_SIDE, _DEFAULT_SIDE
    shape = atoms.shape[1:] if shape is None else shape
    if min(shape) < 1:
        raise ValueError(f"--shape must hold positive sizes, got {list(shape)}")
    is_channels_last = len(shape) == 3 and shape[2] in (1, 3) and shape[0] > max(4, atoms.shape[1])
    if isinstance(model, ImageModel) and (len(shape) != 3 or is_channels_last):
        raise ValueError(
            "--shape must be the channels, the height and the width, such as 3 480 640; got "
            + " ".join(map(str, shape))
        )
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(len(_SCALES), *shape, generator=generator, dtype=atoms.dtype)
    if not isinstance(model, ImageModel):
        return noise * per_sample(torch.tensor(_SCALES, dtype=noise.real.dtype), noise)
    # Curved edges under some noise stand for a photograph.
    rows, columns = (torch.arange(size).to(noise) for size in shape[1:])
    waves = (rows[:, None] / 5 + (columns / 7).sin()).sin() * (columns / 4).cos()
    return 0.45 + 0.3 * (5 * waves).tanh() + _NOISE * noise
