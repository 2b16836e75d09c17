"""What a frozen network keeps between its calls."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from deepadmm.utils.func_transforms import runs_eagerly

Value = TypeVar("Value")
# Each shape has factorisations of its own. The tiles of an image alternate between three shapes.
_SHAPES_KEPT = 4


class Kept(dict[Hashable, Any]):
    """The results for one kind of signal. Threads may compute one twice, but then share it.

    A backend that keeps its own form of a ``Ridge`` for all data uses that ridge as the key.
    """

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        return cast(Value, self[key] if key in self else self.setdefault(key, compute()))


class FactorCache:
    """Results that depend only on a network's parameters, which must no longer change."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_kind: dict[Hashable, Kept] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a copy of the network may be trained, so it gets no cache

    def for_signal(self, signal: Tensor) -> Kept | None:
        """Return what is kept for samples like these, or None while tracing."""
        if not runs_eagerly() or signal.is_meta:
            return None
        place = signal.device.type
        autocast = torch.is_autocast_enabled(place) and torch.get_autocast_dtype(place)
        kind = signal.shape[1:], signal.dtype, signal.device, autocast
        with self._lock:
            kept = self._by_kind[kind] = self._by_kind.pop(kind, Kept())
            if len(self._by_kind) > _SHAPES_KEPT:
                del self._by_kind[next(iter(self._by_kind))]
        return kept

    def contents(self) -> list[Kept]:
        """Return a copy of what is kept for each kind of signal."""
        with self._lock:
            return [Kept(kept) for kept in self._by_kind.values()]
