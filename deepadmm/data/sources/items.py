"""The items of a dataset: what their parts mean, which shape they must have, and their batches."""

import itertools
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepadmm.data.sources import base
from deepadmm.data.sources.base import Batch
from deepadmm.data.sources.crops import Alignment, flipped
from deepadmm.io.errors import listing

_INPUT_KEYS, _TARGET_KEYS = ("input", "observed", "signal", "image"), ("target", "clean")
# A noisy signal with no target may describe its noise with these keys.
NOISE_KEYS = "sigma", "gain", "offset", "read_noise"
# Noise takes an image slightly outside [0, 1]. Values beyond these are on another scale.
_DARKEST, _BRIGHTEST = -0.5, 1.5
_NOT_IMAGES = "If the signals are not images, set data.images=false."


@dataclass(frozen=True)
class Request:
    """What a config asks of a dataset.

    Attributes:
        needs: What the objective needs beside the signal: "labels", "codes" or nothing.
        crop: A list cuts any signal. A number cuts only images.
        images: Whether the items are images. None decides by their shape.
        alignment: How pairs line up, or None if their measurement needs the whole signal.
        is_test: Whether all of the data is held out, to be scored in full.
        classes: The classes of a trained model, which a test set's labels must follow.
        is_degraded: Whether a signal with no target is noisy or incomplete, and not clean.
    """

    needs: Collection[str] = ()
    crop: int | Sequence[int] = 48
    images: bool | None = None
    alignment: Alignment | None = None
    is_test: bool = False
    classes: Sequence[str] = ()
    is_degraded: bool = False


def read_item(raw: Any, request: Request) -> Batch:
    """Return an item's tensors under the names that a batch gives them. Nothing is rescaled."""
    need = next((need for need in ("labels", "codes") if need in request.needs), None)
    parts = _named_parts(raw, need) if isinstance(raw, Mapping) else raw
    is_sequence = isinstance(parts, (tuple, list)) and parts
    parts = parts if is_sequence and not isinstance(parts[0], numbers.Number) else [parts]
    if len(parts) > 2:
        raise ValueError(f"it has {len(parts)} parts. An item is a signal, or (input, target).")
    if need and len(parts) < 2:
        raise ValueError(f"the objective needs {need}, so an item must be (signal, {need[:-1]})")
    first = _signal(parts[0], request)
    if need == "labels":
        return {"clean": first, "labels": _label(parts[1])}
    if need == "codes":
        return {"clean": first, "codes": _signal(parts[1], request)}
    if len(parts) == 1 or _is_label(parts[1]):  # a label has no use when restoring the signal
        return {"clean": first} | _noise(raw, NOISE_KEYS if request.is_degraded else ())
    pair = {"clean": _signal(parts[1], request), "observed": first}
    return pair | _noise(raw, NOISE_KEYS if request.is_degraded else ("sigma",))


def _noise(raw: Any, keys: Sequence[str]) -> Batch:
    given = [key for key in keys if key in raw] if isinstance(raw, Mapping) else []
    noise = {key: _tensor(raw[key]).float().squeeze() for key in given}
    for key, value in noise.items():
        if value.ndim or not (value >= 0 or key == "offset"):
            raise ValueError(f"its {key} must be one number, which is zero or positive")
    return dict.fromkeys(keys, torch.zeros(())) | noise if "gain" in noise else noise


def _named_parts(raw: Mapping[str, Any], need: str | None) -> list[Any]:
    groups: list[Sequence[str]] = [_INPUT_KEYS, _TARGET_KEYS]
    if need:
        groups = [(*_INPUT_KEYS, "clean"), (need, need[:-1], "target")]
    found = [[key for key in group if key in raw] for group in groups]
    if not any(found) or max(map(len, found)) > 1:
        raise ValueError(
            f"it has the keys {listing(map(str, raw))}. A dictionary must have one of "
            f"{listing(groups[0])}, or one of {listing(groups[1])}, or one of each."
        )
    return [raw[keys[0]] for keys in found if keys]


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().to_dense()
    if isinstance(value, (np.ndarray, np.generic, numbers.Number, list, tuple)):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            # A copy in native order, because PyTorch refuses flipped and read-only arrays.
            return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    raise ValueError(f"it holds a {type(value).__name__}, not a tensor or an array of numbers")


def _signal(value: Any, request: Request) -> Tensor:
    values = _tensor(value)
    if not values.ndim or not values.numel():
        raise ValueError(f"it holds a signal of shape {tuple(values.shape)}, which is too small")
    if values.dtype == torch.uint8 and request.images is not False:
        raise ValueError(f"it is uint8, and nothing is rescaled: divide by 255. {_NOT_IMAGES}")
    return values.to(torch.cfloat if values.is_complex() else torch.float32)


def _is_label(value: Any) -> bool:
    if isinstance(value, (Tensor, np.ndarray)):
        return not value.ndim
    return isinstance(value, (str, numbers.Number))


def _label(value: Any) -> Tensor:
    label = None if isinstance(value, str) else _tensor(value).squeeze()
    if label is None or label.ndim or label.is_complex() or label != label.long():
        raise ValueError(f"its label must be one whole number, got {value!r:.60}")
    return label.long()


class Layout:
    """The parts and the shape of a sample, which ``first`` and the request settle.

    ``size`` is the crop along the last axes, or None if the items are used whole.
    """

    def __init__(self, first: Sequence[Batch], request: Request, *, from_files: bool) -> None:
        self.request, self._from_files = request, from_files
        self.alignment = request.alignment or Alignment()
        clean, self.keys = first[0]["clean"], set(first[0])
        self._shapes = {key: tuple(values.shape) for key, values in first[0].items()}
        self._types = {key: values.dtype for key, values in first[0].items()}
        is_image = clean.ndim == 3 and len(clean) in (1, 3) and not clean.is_complex()
        is_channels_last = clean.ndim == 3 and len(clean) > 4 and clean.shape[2] in (1, 3, 4)
        if not is_image and (request.images or (request.images is None and is_channels_last)):
            raise ValueError(
                "an image must be real and have the shape (1 or 3, height, width), with its "
                f"channels first, but this one has {tuple(clean.shape)}. {_NOT_IMAGES}"
            )
        self.images = is_image and request.images is not False
        self.size = self._crop_size(first)
        self.signal_shape = (len(clean), *self.size) if self.size else tuple(clean.shape)

    def _crop_size(self, first: Sequence[Batch]) -> tuple[int, ...] | None:
        crop, shape, is_pair = self.request.crop, self._shapes["clean"], "observed" in self.keys
        is_whole = "codes" in self.keys or (is_pair and self.request.alignment is None)
        if isinstance(crop, int):
            if not self.images or is_whole or "labels" in self.keys:
                return None
            sizes = [item["clean"].shape[1:] for item in first if item["clean"].ndim == 3]
            crop = np.min([(crop, crop), *sizes], 0).tolist()
            assert not isinstance(crop, int)
        elif is_whole:
            what = "true codes" if "codes" in self.keys else "pairs under this measurement"
            raise ValueError(f"data.crop cannot cut {what}, which need the whole signal")
        elif len(shape) != len(crop) + 1:
            raise ValueError(
                f"data.crop {list(crop)} cuts signals of shape (channels, *size) with "
                f"{len(crop)} axes in their size, but this one has shape {shape}"
            )
        scale = self.alignment.scale
        if is_pair and (min(self.alignment.input_size(crop)) < 1 or any(n % scale for n in crop)):
            problem = f"a multiple of the scale, {scale}" if scale > 1 else "larger than the kernel"
            raise ValueError(f"data.crop must be {problem}, but it is {list(crop)}")
        return tuple(crop)

    def check(self, item: Batch) -> None:
        """Raise unless the item has the first one's parts, and shapes that fit."""
        if item.keys() != self.keys:
            raise ValueError(f"it gives {sorted(item)}, but the first item {sorted(self.keys)}")
        for key, values in item.items():
            shape, first = tuple(values.shape), self._shapes[key]
            if values.dtype != self._types[key]:
                raise ValueError(f"it is {values.dtype}, but the first item is {self._types[key]}")
            is_cut = self.size and key in ("clean", "observed")
            if shape != first and not (is_cut and (len(shape), shape[0]) == (len(first), first[0])):
                advice = "" if self.size else " To cut signals to one size, give data.crop a list."
                raise ValueError(f"it has shape {shape}, but the first item has {first}.{advice}")
        if not self.size:
            return
        shape = tuple(item["clean"].shape)
        if any(have < wanted for have, wanted in zip(shape[1:], self.size, strict=True)):
            raise ValueError(f"it has shape {shape}, which is smaller than data.crop {self.size}")
        expected = shape[0], *self.alignment.input_size(shape[1:])
        if "observed" in item and item["observed"].shape != expected:
            raise ValueError(
                f"its target has shape {shape}, so its input must have shape {expected}, "
                f"but it has {tuple(item['observed'].shape)}"
            )

    def check_values(self, item: Batch) -> None:
        for values in item.values():
            if not (finite := values.isfinite()).all():
                place = tuple((~finite).nonzero()[0].tolist())
                raise ValueError(f"it holds NaN or infinity at {place}")
        if self.images and not self._from_files:
            low, high = map(float, item["clean"].aminmax())
            if low < _DARKEST or high > _BRIGHTEST:
                raise ValueError(
                    f"it has values from {low:g} to {high:g}, and nothing is rescaled: an image "
                    f"must have 0 for black and 1 for white. {_NOT_IMAGES}"
                )

    def training_sample(self, item: Batch, random: np.random.Generator) -> Batch:
        if self.size:
            item = self.alignment.random_crop(item, self.size, random)
        self.check_values(item)
        return flipped(item, random) if self._from_files and self.alignment.can_flip else item

    def held_out_batches(self, items: Iterable[Batch], count: int) -> Iterator[Batch]:
        """Batch ``count`` items. Large images stay large, and other signals are cut into tiles."""
        parts = (self._held_out({k: v[None] for k, v in item.items()}, count) for item in items)
        for shape, group in itertools.groupby(parts, lambda part: part["clean"].shape[1:]):
            rows = base.rows_per_batch(shape) if shape == self.signal_shape else 1
            while some := list(itertools.islice(group, rows)):
                joined = {key: torch.cat([part[key] for part in some]) for key in some[0]}
                yield from base.in_batches(joined, rows)

    def _held_out(self, batch: Batch, count: int) -> Batch:
        if not self.size:
            return batch
        if self.images and "labels" not in batch:
            if self.request.is_test:
                return batch
            whole = batch["clean"].shape[2:]
            size = [base.validation_side(*sides) for sides in zip(whole, self.size, strict=True)]
            return self.alignment.cut(batch, size, (np.subtract(whole, size) // 2).tolist())
        tiles = self.alignment.tiles(batch, self.size)
        total = len(tiles["clean"])
        step = 1 if self.request.is_test else -(-total * count // base.VALIDATION_BATCH)
        return {key: values[::step] for key, values in tiles.items()}
