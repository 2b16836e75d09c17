"""What every estimator needs between scikit-learn's conventions and the solver."""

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
from deepadmm.utils.checks import usable_device
from deepadmm.utils.tensors import full_precision, without_tf32

Method = TypeVar("Method", bound=Callable[..., Any])


class ConvergenceWarning(exceptions.ConvergenceWarning, solver.ConvergenceWarning):
    """Caught by a filter for either scikit-learn's warning or deepadmm's."""


def at_full_precision(method: Method) -> Method:
    """Run an estimator's method without TF32, and without the caller's autocast.

    Line searches and stopping rules compare differences that are smaller than such rounding.
    """

    @functools.wraps(method)
    def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
        on_device = torch.empty(0, device=usable_device("device", self.device))
        with (
            without_tf32(),
            full_precision(on_device),
            full_precision(on_device.cpu()),
        ):
            return method(self, *arguments, **keywords)

    return cast(Method, wrapper)


def as_array(values: Any) -> Any:
    """A tensor, or a list of them, as NumPy. bfloat16, which NumPy lacks, becomes float32."""
    if isinstance(values, (list, tuple)) and values and isinstance(values[0], Tensor):
        return [as_array(each) for each in values]
    if isinstance(values, Tensor):
        is_foreign = values.is_floating_point() and values.element_size() < 4
        return to_numpy(values.float() if is_foreign and values.dtype != torch.half else values)
    if isinstance(values, np.ndarray) and values.dtype.name == "bfloat16":  # as JAX has
        return values.astype(np.float32)
    return values


def to_tensor(
    array: ArrayLike, device: str | torch.device | None, dtype: torch.dtype = torch.float64
) -> Tensor:
    """A copy of ``array`` on ``device`` (None: the CPU), whatever its strides and write flag."""
    copy = np.array(array, dtype=np.float64, order="C")
    return torch.from_numpy(copy).to(device=usable_device("device", device), dtype=dtype)


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    """Fitted attributes are NumPy arrays, so that a model can be used without its device."""
    return tensor.numpy(force=True)


def progress_bar(verbose: bool | str, **options: Any) -> tqdm:
    """A bar that leaves no trace. With ``verbose="auto"`` it shows only on a terminal."""
    if verbose not in ("auto", True, False):
        raise ValueError(f"verbose must be 'auto', True or False, got {verbose!r}")
    return tqdm(disable=None if verbose == "auto" else not verbose, leave=False, **options)
