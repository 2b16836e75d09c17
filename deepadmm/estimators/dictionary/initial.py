"""Reading ``dict_init``, the dictionary that learning starts from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepadmm.estimators._shared import as_array
from deepadmm.network import TopKNet, UnrolledNetwork
from deepadmm.network.frozen import FrozenNetwork


class Initial(NamedTuple):
    """Each layer's atoms, along axis 0, and the mean of a network that has one."""

    atoms: list[Tensor]
    mean: Tensor | None


def read_initial(given: Any, shapes: Sequence[Sequence[int]]) -> Initial:
    """Check a network, an array, or a list with an array for each layer, against ``shapes``."""
    mean, given = None, given.model if isinstance(given, FrozenNetwork) else given
    if isinstance(given, UnrolledNetwork):
        mean = given.mean if isinstance(given, TopKNet) else None
        layers = [dictionary.atoms() for dictionary in given.dictionaries]
    elif isinstance(given, (str, torch.nn.Module)) or hasattr(given, "__fspath__"):
        kind = type(given).__name__
        raise ValueError(f"dict_init must be an array of atoms or a network, got a {kind}")
    else:
        layers = list(given) if len(shapes) > 1 and isinstance(given, (list, tuple)) else [given]
    if len(layers) != len(shapes):
        raise ValueError(
            f"the initial dictionary has {len(layers)} layers, but {len(shapes)} are asked for"
        )
    atoms = [_checked(*pair) for pair in zip(layers, shapes, strict=True)]
    return Initial(atoms, None if mean is None else mean.detach().cpu())


def _checked(values: Any, shape: Sequence[int]) -> Tensor:
    atoms = np.asarray(as_array(values))
    if atoms.shape != tuple(shape):
        hint = " Transpose it." if atoms.shape[::-1] == tuple(shape) else ""
        raise ValueError(
            f"the initial dictionary has shape {atoms.shape}, but these atoms and signals need "
            f"{tuple(shape)}, with the atoms first.{hint}"
        )
    if atoms.dtype.kind not in "biuf" or not np.isfinite(atoms).all():
        raise ValueError("the initial dictionary must hold finite real numbers")
    return torch.from_numpy(np.array(atoms, np.result_type(atoms.dtype, np.float32).type))
