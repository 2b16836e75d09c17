"""Context managers that stop PyTorch from rounding float32 to TF32 or bfloat16.

PyTorch has two styles of flag. From 2.9 on, each operation has an ``fp32_precision``, which it
inherits while the value is "none". Reading an old-style flag raises if the two styles disagree.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch

_backends: Any = torch.backends
_HAS_NEW_STYLE = hasattr(_backends, "fp32_precision")
_EXACT = ("ieee", "none")


class _Switch:
    """The flags are global, so the first thread to enter sets them and the last restores them."""

    def __init__(self, apply: Callable[[ExitStack], None]) -> None:
        self._set, self._undo = apply, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._set(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


def _exact_products(undo: ExitStack) -> None:
    owners = (_backends.cuda.matmul, _backends.mkldnn.matmul) if _HAS_NEW_STYLE else ()
    if owners and all(owner.fp32_precision in _EXACT for owner in owners):
        return
    for owner in owners:
        undo.callback(_restore, owner, owner.fp32_precision)
    with suppress(RuntimeError):  # the user chose the new style
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    for owner in owners:
        owner.fp32_precision = "ieee"


def _exact_convolutions(undo: ExitStack) -> None:
    cudnn = _backends.cudnn
    if not _HAS_NEW_STYLE:
        undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
        cudnn.allow_tf32 = False
        return
    # cudnn.conv inherits from cudnn by default. Setting it directly would lose that default.
    pairs = (cudnn, cudnn.conv), (cudnn.conv, cudnn.conv), (_backends.mkldnn.conv,) * 2
    for owner, operation in pairs:
        if operation.fp32_precision not in _EXACT:
            undo.callback(_restore, owner, owner.fp32_precision)
            owner.fp32_precision = "ieee"


def _restore(owner: Any, precision: str) -> None:
    """An inherited value reads like an explicit one, so try inheriting before setting it."""
    owner.fp32_precision = "none"
    if owner.fp32_precision != precision:
        owner.fp32_precision = precision


def allows_tf32(in_convolutions: bool) -> bool:
    """Return whether CUDA's convolutions, or else its matrix products, may round to TF32."""
    if not _HAS_NEW_STYLE:
        return bool((_backends.cudnn if in_convolutions else _backends.cuda.matmul).allow_tf32)
    operation = _backends.cudnn.conv if in_convolutions else _backends.cuda.matmul
    return operation.fp32_precision not in _EXACT


EXACT_PRODUCTS, EXACT_CONVOLUTIONS = _Switch(_exact_products), _Switch(_exact_convolutions)
