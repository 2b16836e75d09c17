"""Argument checks. Each raises a ValueError that names the argument."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def non_negative_number(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be zero or a positive number, got {value!r}")
    return float(value)


def per_sample_numbers(name: str, value: Any, *, zero: bool = False) -> float | Tensor:
    """Check a number or a (batch,) tensor for positive values. ``zero`` also allows zeros.

    A single value that needs no gradient is returned as a Python number.
    """
    check = non_negative_number if zero else positive_number
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        return check(name, value)
    values = floating_tensor(name, value if isinstance(value, Tensor) else np.asarray(value, float))
    if values.is_complex() or not values.numel() or values.shape[1:].numel() != 1:
        raise ValueError(
            f"{name} must be a number or have one real value for each sample, "
            f"got {values.dtype} of shape {tuple(values.shape)}"
        )
    if values.numel() == 1 and not values.requires_grad and runs_eagerly():
        return check(name, values.item())
    if readable_now(values):
        check(name, values.min().item())
    if values.numel() == 1:
        return values.reshape(()) if values.ndim else values
    return values.flatten()


def usable_device(name: str, value: Any) -> torch.device:
    """Return the device after making a tensor on it, as a test. None means the CPU."""
    try:
        return torch.zeros(1, device=value or "cpu").device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"{name} {value} cannot be used: {error}") from None


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if value not in choices:
        nearest = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.{hint}")
    return str(value)


def readable_now(values: Tensor) -> bool:
    """Return True if reading the values neither waits for a device nor breaks a trace."""
    return (
        not torch.compiler.is_compiling()
        and type(values) in (Tensor, torch.nn.Parameter)
        and values.device.type == "cpu"
        and not is_wrapped(values)
    )


def is_constant(values: Tensor) -> bool:
    """Return True if ``values`` is ``readable_now`` and no derivative flows into it."""
    return readable_now(values) and not values.requires_grad and runs_eagerly()


def require_finite(name: str, values: Tensor) -> None:
    # The sum is a quick first test. It can overflow, so a failure is confirmed entry by entry.
    if not values.detach().sum().isfinite() and not values.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinite values")


def shareable(values: Any) -> Any:
    """Copy an array if PyTorch cannot share its memory: reversed, read-only or byte-swapped."""
    if isinstance(values, Tensor) or not hasattr(values, "__array__"):
        return values
    array = np.asarray(values)
    has_odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if has_odd_strides or not (array.flags.writeable and array.dtype.isnative):
        return array.astype(array.dtype.newbyteorder("="), order="C")
    return array


def floating_tensor(name: str, values: Any) -> Tensor:
    """Convert to a finite real or complex tensor. Integers get the default floating dtype."""
    tensor = torch.as_tensor(shareable(values))
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.get_default_dtype())
    if readable_now(tensor):
        require_finite(name, tensor)
    return tensor
