"""Validation of the signals and the mask, following scikit-learn's conventions."""

from os import PathLike
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from deepadmm.estimators._shared import as_array
from deepadmm.estimators.dictionary.batches import Array, Chunks

_LAYOUTS = (
    "features",
    "channels, length",
    "channels, height, width",
    "channels, depth, height, width",
)


def is_ragged(X: Any, axes: int) -> bool:
    """Return whether X is a list of signals. With filters, their sizes may differ."""
    return axes > 0 and isinstance(X, (list, tuple))


def validate_signals(
    estimator: BaseEstimator, X: Any, mask: Any, axes: int, *, reset: bool
) -> Chunks:
    """Check X and ``mask``, and wrap them as ``Chunks``. A memory-mapped array is not loaded."""

    def checked(signals: Any, is_first: bool) -> Array:
        signals = _to_array(signals)
        if axes:
            _require_layout(np.shape(signals), axes)
            channels = None if reset and is_first else estimator.n_features_in_
            if channels not in (None, found := np.shape(signals)[1]):
                raise ValueError(f"a signal has {found} channels, but the first had {channels}")
        elif getattr(signals, "ndim", 2) > 2:
            raise ValueError(
                f"signals of shape {signals.shape} need a kernel_size. Without one, they must be "
                "(samples, features)."
            )
        is_mapped = isinstance(signals, np.memmap)
        array: Array = validate_data(
            estimator,
            signals[:1] if is_mapped else signals,
            reset=reset and is_first,
            dtype="numeric",
            allow_nd=True,
            ensure_all_finite=False,  # Chunks.read checks the unmasked entries
        )
        return signals if is_mapped else array

    if isinstance(X, (str, PathLike)):
        raise ValueError(
            f"X is a path, {X}. Pass np.load(path, mmap_mode='r'), or each file's signals to "
            "partial_fit. To read a whole folder, use the command deepadmm learn."
        )
    if isinstance(X, Chunks):
        for index, shape in enumerate(dict.fromkeys(shape[1:] for shape in X.shapes)):
            checked(np.broadcast_to(np.float32(0), (1, *shape)), not index)
        return X
    if not is_ragged(X, axes):
        array = checked(X, True)
        return Chunks([array], None if mask is None else [boolean_mask(mask, array.shape)])
    if not X:
        raise ValueError("the list of signals is empty")
    arrays = [checked(np.asanyarray(_to_array(each))[None], not n) for n, each in enumerate(X)]
    if mask is None:
        return Chunks(arrays)
    if len(mask) != len(arrays):
        raise ValueError(f"there are {len(arrays)} signals, but {len(mask)} masks")
    return Chunks(
        arrays, [boolean_mask(m, array.shape) for m, array in zip(mask, arrays, strict=True)]
    )


def _to_array(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return as_array(values)


def _require_layout(shape: tuple[int, ...], axes: int) -> None:
    if len(shape) != axes + 2 or 0 in shape:
        raise ValueError(
            f"this kernel_size needs signals of shape (samples, {_LAYOUTS[axes]}), or a list of "
            f"({_LAYOUTS[axes]}); got samples of shape {shape[1:]}"
        )


def boolean_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    mask = np.asanyarray(_to_array(mask))
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only 0 and 1, or be boolean")
    try:
        return np.broadcast_to(mask.astype(bool, copy=False), shape)
    except ValueError:
        raise ValueError(f"a mask of shape {mask.shape} does not fit signals of {shape}") from None
