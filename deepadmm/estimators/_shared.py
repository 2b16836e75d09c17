"""Conversions, warnings and progress bars that the estimators share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn import exceptions
from torch import Tensor
from tqdm import tqdm

from deepadmm import solver
from deepadmm.utils.bfloat16 import from_bfloat16
from deepadmm.utils.checks import usable_device
from deepadmm.utils.tensors import full_precision, without_tf32

Method = TypeVar("Method", bound=Callable[..., Any])


class ConvergenceWarning(exceptions.ConvergenceWarning, solver.ConvergenceWarning):
    """A warning that a filter for either scikit-learn's class or deepadmm's class catches."""


def at_full_precision(method: Method) -> Method:
    """Run an estimator's method without TF32, and without the caller's autocast.

    Line searches and stopping rules compare differences that are smaller than such rounding.
    """

    @functools.wraps(method)
    def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
        on_device = torch.empty(0, device=usable_device("device", self.device))
        with without_tf32(), full_precision(on_device), full_precision(on_device.cpu()):
            return method(self, *arguments, **keywords)

    return cast(Method, wrapper)


def as_array(values: Any) -> Any:
    """Convert a tensor or a list of tensors to NumPy. Types that NumPy lacks become float32."""
    if isinstance(values, (list, tuple)) and values and isinstance(values[0], Tensor):
        return [as_array(each) for each in values]
    if isinstance(values, Tensor):
        is_narrow = values.is_floating_point() and values.element_size() < 4
        return to_numpy(values.float() if is_narrow and values.dtype != torch.half else values)
    return from_bfloat16(values) if isinstance(values, np.ndarray) else values


def to_tensor(array: ArrayLike, device: str | torch.device | None) -> Tensor:
    """Copy any array, even a reversed or read-only one, to float64 on ``device`` or the CPU."""
    copy = np.array(array, dtype=np.float64, order="C")
    return torch.from_numpy(copy).to(usable_device("device", device))


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    """Convert to NumPy. Fitted attributes are arrays, so that they work without the device."""
    return tensor.numpy(force=True)


def progress_bar(verbose: bool | str, **options: Any) -> tqdm:
    """Make a bar that is erased at the end. With "auto", it appears only on a terminal."""
    if verbose not in ("auto", True, False):
        raise ValueError(f"verbose must be 'auto', True or False, got {verbose!r}")
    return tqdm(disable=None if verbose == "auto" else not verbose, leave=False, **options)


def progress_counter(verbose: bool | str, label: str) -> tqdm:
    """Make a bar that only counts steps. With "auto", it appears after one second."""
    layout = label + " {n} [{elapsed}{postfix}]"
    return progress_bar(verbose, bar_format=layout, delay=verbose == "auto")
