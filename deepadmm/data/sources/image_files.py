"""Image files as the items of a dataset: pairs to train on, or a test set."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from deepadmm.data.sources.base import Batch
from deepadmm.data.sources.crops import Alignment
from deepadmm.io.errors import naming
from deepadmm.io.images import image_size, read_image


class ImageFiles:
    """Clean images, each with the file of its input if there are ``inputs``.

    ``estimate`` gives the noise level of a whole input, which all its crops then share.
    """

    def __init__(
        self,
        targets: Sequence[Path],
        inputs: Sequence[Path],
        channels: int,
        cache_bytes: int,
        estimate: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self.targets, self.inputs, self.channels = targets, inputs, channels
        self._estimate, self._cache_bytes = estimate, cache_bytes
        self._cache: dict[int, Batch] = {}
        self._cached_bytes = 0
        self._sigmas: dict[int, Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        # A spawned worker fills its own cache, because each shared tensor would hold a file open.
        return {**vars(self), "_cache": {}, "_cached_bytes": 0, "_sigmas": {}}

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> Batch:
        if index in self._cache:
            return self._cache[index]
        item = {"clean": read_planes(self.targets[index], self.channels)}
        if self.inputs:
            item["observed"] = read_planes(self.inputs[index], self.channels)
        if self.inputs and self._estimate:
            if index not in self._sigmas:
                with naming(self.inputs[index]):
                    self._sigmas[index] = self._estimate(item["observed"][None])[0]
            item["sigma"] = self._sigmas[index]
        # Items are drawn evenly, so keeping the first ones is as good as keeping the latest.
        if (
            total := self._cached_bytes + sum(v.nbytes for v in item.values())
        ) <= self._cache_bytes:
            self._cache[index], self._cached_bytes = item, total
        return item

    def name_of(self, index: int) -> str:
        return str((self.inputs or self.targets)[index])

    def smallest_size(self, alignment: Alignment | None) -> tuple[Path, tuple[int, int]]:
        """Check the sizes of all pairs from their headers, and return the narrowest target."""
        sizes = {path: image_size(path) for path in self.targets}
        for given, target in zip(self.inputs, self.targets, strict=False):
            found, size = image_size(given), sizes[target]
            if alignment and found != (expected := alignment.input_size(size)):
                measured = (
                    "" if expected == size else f", which the measurement makes {_text(expected)}"
                )
                raise ValueError(
                    f"{given} is {_text(found)}, but its target {target} is {_text(size)}{measured}"
                )
        return min(sizes.items(), key=lambda each: min(each[1]))


def read_planes(path: Path, channels: int) -> Tensor:
    stored = read_image(path)
    return torch.from_numpy(stored.grey() if channels == 1 else stored.pixels).expand(
        channels, -1, -1
    )


def white_of_file(path: Path) -> float:
    """Return the value in the file that ``read_planes`` turns into 1."""
    return read_image(path, any_units=True).white


def _text(size: Sequence[int]) -> str:
    return f"{size[1]}×{size[0]}"
