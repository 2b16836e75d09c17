"""Comparing a result on the device with the CPU's in float64.

An error is ``‖found − expected‖ / ‖expected‖``. Its tolerance follows from the unit roundoff u of
the narrowest format in use. TF32 and float16 have a mantissa of 10 bits, so u = 2⁻¹¹, and bfloat16
has 7 bits, so u = 2⁻⁸.

- Each product adds an error of about u to an output. ADMM does not amplify earlier errors, and
  independent ones add as squares, so a few tens of products stay within 8u.
- A gradient is not continuous. Rounding moves a share of about u of the codes across their
  threshold, and each of those changes its term of the gradient wholly. That gives 6√u.
- In float64 only the order of the sums differs, which the condition numbers magnify. A fault that
  is too small for the tolerances above shows there, since the same code runs.
"""

import copy
from contextlib import nullcontext
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map


class Precision(NamedTuple):
    name: str
    dtype: torch.dtype
    autocast_dtype: torch.dtype | None
    output_tolerance: float
    gradient_tolerance: float

    def autocast(self, device_type):
        if self.autocast_dtype is None:
            return nullcontext()
        return torch.autocast(device_type, self.autocast_dtype)


def _rounded(name, autocast_dtype, roundoff):
    return Precision(name, torch.float32, autocast_dtype, 8 * roundoff, 6 * roundoff**0.5)


FLOAT64 = Precision("float64", torch.float64, None, 1e-8, 1e-6)
FLOAT32 = _rounded("float32", None, 2**-11)
FLOAT16 = _rounded("float16", torch.float16, 2**-11)
BFLOAT16 = _rounded("bfloat16", torch.bfloat16, 2**-8)
PRECISIONS = [FLOAT64, FLOAT32, FLOAT16, BFLOAT16]


def in_precisions(*precisions):
    """Run a test in each of these, or else in all four."""
    return pytest.mark.parametrize("precision", precisions or PRECISIONS, ids=lambda p: p.name)


def relative_error(found, expected, least_norm=0.0):
    found, expected = (torch.as_tensor(each).detach().cpu() for each in (found, expected))
    assert found.shape == expected.shape
    found, expected = found.to(torch.complex128), expected.to(torch.complex128)
    return float((found - expected).norm() / expected.norm().clamp_min(least_norm))


def moved(values, device, dtype):
    """Copies of the modules and tensors in ``values``. Complex ones get the matching dtype."""

    def move(value):
        if isinstance(value, nn.Module):
            module = copy.deepcopy(value)
            return (module.double() if dtype == torch.float64 else module).to(device)
        if not isinstance(value, torch.Tensor):
            return value
        if value.is_complex() or value.is_floating_point():
            value = value.to(torch.promote_types(value.dtype, dtype))
        return value.to(device, copy=True)

    return tree_map(move, values)


def output_and_gradients(model, arguments, keywords, autocast):
    """Call a model, and differentiate a loss for its input and each of its parameters."""
    signal = arguments[0].requires_grad_()
    with autocast:
        output = model(*arguments, **keywords)
    learned = {name: p for name, p in model.named_parameters() if p.requires_grad}
    # The loss is the energy of the detail, since a network passes the brightness on unchanged.
    # It is a sum, because the gradients of a mean would be too small for float16.
    detail = output.to(torch.promote_types(output.dtype, torch.float32)).diff()
    loss = (detail * detail.conj()).real.sum() / 2
    found = torch.autograd.grad(loss, [signal, *learned.values()], materialize_grads=True)
    return output.detach(), found[0], dict(zip(learned, found[1:], strict=True))


class Comparison:
    """Collects one test's errors, so that the report has them all, whether or not it passes."""

    def __init__(self, device):
        self.device, self.errors = device, []

    def close(self, name, found, expected, tolerance):
        self.within(name, relative_error(found, expected), tolerance)

    def within(self, name, error, tolerance):
        # The report crosses processes, which takes plain numbers alone.
        self.errors.append((str(name), float(error), float(tolerance)))

    def gradients(self, found, expected, tolerance):
        """Each parameter's gradient. One that cancels to little is held to a third of the whole."""
        assert found.keys() == expected.keys()
        whole = float(torch.cat([each.flatten() for each in expected.values()]).norm())
        for name in expected:
            error = relative_error(found[name], expected[name], least_norm=whole / 3)
            self.within(f"gradient of {name}", error, tolerance)

    def verify(self):
        # A comparison with NaN is false, so NaN fails.
        failures = [
            f"{name}: error {error:.3g}, tolerance {tolerance:.3g}"
            for name, error, tolerance in self.errors
            if not error <= tolerance
        ]
        assert not failures, "\n".join(failures)

    def inference(self, precision, model, *arguments):
        """Compare a model's output without gradients."""
        model64, arguments64 = moved((model, arguments), "cpu", torch.float64)
        with self.device.running():
            model, arguments = moved((model, arguments), self.device.name, precision.dtype)
            with torch.no_grad(), precision.autocast(self.device.type):
                found = model(*arguments)
        self.close("output", found, model64(*arguments64), precision.output_tolerance)
        self.verify()

    def call(self, precision, model, *arguments, **keywords):
        """Compare a model's output and gradients, and its output without gradients."""
        model64, *call64 = moved((model, arguments, keywords), "cpu", torch.float64)
        output, of_input, of_parameters = output_and_gradients(model64, *call64, nullcontext())
        with self.device.running():
            model, *call = moved((model, arguments, keywords), self.device.name, precision.dtype)
            with torch.inference_mode(), precision.autocast(self.device.type):
                inferred = model(*call[0], **call[1])
            found = output_and_gradients(model, *call, precision.autocast(self.device.type))
        assert inferred.device.type == found[0].device.type == self.device.type
        self.close("output without gradients", inferred, output, precision.output_tolerance)
        self.close("output", found[0], output, precision.output_tolerance)
        self.close("gradient of the input", found[1], of_input, precision.gradient_tolerance)
        self.gradients(found[2], of_parameters, precision.gradient_tolerance)
        self.verify()
