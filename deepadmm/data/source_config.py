"""Building the source that the keys of ``data`` describe."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from deepadmm.data.checks import check_source, import_class, instantiate
from deepadmm.data.pairs import Pair, pairs_in, warn_if_paired
from deepadmm.data.recorded_noise import RecordedNoise
from deepadmm.data.sources import Source, Synthetic, SyntheticConfig, photographs, recordings
from deepadmm.data.sources.arrays import Arrays, LabelledArrays, read_labels, read_tensor
from deepadmm.data.sources.data_modules import adapt, data_module_base
from deepadmm.data.sources.datasets import DatasetSource, Indexed, seeded
from deepadmm.data.sources.frames import Frames
from deepadmm.data.sources.image_files import ImageFiles, read_planes, white_of_file
from deepadmm.data.sources.images import Images, LabelledImages
from deepadmm.data.sources.items import Request
from deepadmm.data.sources.scans import Scans, holds_only_scans, scan_files
from deepadmm.io.images import READ_SUFFIXES, list_images
from deepadmm.io.kspace import ScanFormat
from deepadmm.utils.checks import positive_integer

_KEYS = "data.targets", "data.source"


def build_own(spec: Mapping[str, Any]) -> Any:
    """Build the user's ``Source``, ``Dataset`` or data module."""
    if not isinstance(path := spec.get("class_path"), str):
        return instantiate("data.source", spec)  # It raises, and says what is missing.
    kind = import_class("data.source", path)
    if isinstance(kind, type) and issubclass(kind, Source):
        return instantiate("data.source", spec, Source)
    if not (isinstance(kind, type) and (issubclass(kind, Dataset) or data_module_base(kind))):
        raise ValueError(
            f"data.source: {path} is not a subclass of Source, of torch's Dataset or of "
            "LightningDataModule"
        )
    with seeded(0):  # Every seed and rank must get the same data, and so must evaluate.
        return instantiate("data.source", spec, kind)


@dataclasses.dataclass
class SourceConfig:
    """The keys of ``Signals`` that describe its source. ``source`` may be the user's object."""

    source: Any
    key: str | None
    codes: str | None
    codes_key: str | None
    labels: str | None
    labels_key: str | None
    targets: str | None
    targets_key: str | None
    batch_size: int
    validation: int | None
    channels: int
    cache_bytes: int
    zoom_out: float
    synthetic: SyntheticConfig | None
    estimate: Callable[[Tensor], Tensor] | None
    shards: bool = False
    scans: ScanFormat | None = None  # It is None unless the measurement is mri.
    # These describe the noise that is already in frames that have no measurement.
    noise: RecordedNoise | None = None
    sigma: float | None = None

    @property
    def has_label_file(self) -> bool:
        return self.labels is not None or self.labels_key is not None

    @property
    def has_targets(self) -> bool:
        return self.targets is not None or self.targets_key is not None

    @property
    def is_folder(self) -> bool:
        is_path = isinstance(self.source, str) and self.source != "synthetic"
        return is_path and self.source not in photographs.SOURCES and Path(self.source).is_dir()

    def build(self, request: Request) -> Source:
        for side in [request.crop] if isinstance(request.crop, int) else request.crop or [0]:
            positive_integer("data.crop", side)
        is_path = isinstance(self.source, str) and Path(self.source).exists()
        if is_path and not (self.scans or self.shards) and holds_only_scans(Path(self.source)):
            raise ValueError(
                f"data.source {self.source} holds k-space, which needs "
                "data.degradation.measurement mri, as in --config fastmri"
            )
        source = self._build(request)
        if self.zoom_out > 1 and "pairs" in source.provides:
            warnings.warn(
                "data.zoom_out is ignored: it would change the pairs' noise", stacklevel=1
            )
        elif self.zoom_out > 1 and not isinstance(source, Images):
            raise ValueError("data.zoom_out applies only to images from a folder or photographs")
        return source

    def _build(self, request: Request) -> Source:
        source = self.source
        is_named = not isinstance(source, str) or source in (*photographs.SOURCES, "synthetic")
        if not is_named and not Path(source).exists():
            raise ValueError(
                f"data.source {source!r} is no file or folder, nor photographs or synthetic"
            )
        if self.shards and not (is_named or request.is_test):
            return self._shards(request)
        if self.scans and not is_named:
            is_array = not (self.is_folder or _is_image(source) or request.images)
            if paths := [Path(source)] if is_array else scan_files(Path(source)):
                return self._scans(paths, self.scans, request)
        if self.has_label_file and (is_named or self.is_folder or _is_image(source)):
            raise ValueError("data.labels goes with an array: set it to null for this source")
        if self.has_targets and is_named:
            raise ValueError("data.targets goes with a folder or a file in data.source")
        if request.is_degraded and is_named and isinstance(source, str):
            raise ValueError(f"data.source {source} is clean, so set data.simulate to once")
        if self.has_targets and "labels" in request.needs:
            raise ValueError("data.targets does not go with an objective that needs labels")
        if isinstance(source, Source):
            check_source(source, self.batch_size)
            return source
        is_unpaired = request.is_degraded and not (is_named or self.has_targets)
        if is_unpaired and (self.is_folder or _is_image(source) or request.images):
            source = Frames(source, self.channels, self.key)
        if isinstance(source, Frames):
            crop = request.crop if isinstance(request.crop, int) else min(request.crop)
            source.configure(self.noise, self.sigma, crop)
            items = Indexed(source, range(len(source)), source.name_of)
            frames = DatasetSource(items, [], self.validation, request, from_files=True)
            frames.white = source.frames[0].white
            return frames
        if not isinstance(source, str):
            return adapt(source, self.batch_size, self.validation, request)
        if source == "synthetic":
            return Synthetic(self.synthetic or SyntheticConfig(), self.validation)
        if not (is_named or self.is_folder or _is_image(source)):
            return self._arrays(request)
        if self.channels not in (1, 3):
            raise ValueError(f"data.channels must be 1 or 3, got {self.channels}")
        if request.images is False:
            raise ValueError("data.images is false, but data.source holds image files")
        request = dataclasses.replace(request, images=True)
        return self._images(request) if is_named or self.is_folder else self._one_image(request)

    def _shards(self, request: Request) -> Source:
        from deepadmm.data.sources.shards import Shards  # It loads scikit-learn, which is slow.

        others = {
            "labels": self.has_label_file,
            "targets": self.has_targets,
            "codes": self.codes is not None,
            "images": request.images,
            "crop": not isinstance(request.crop, int),
        }
        if given := [key for key, is_set in others.items() if is_set]:
            raise ValueError(f"data.{given[0]} does not go with data.shards, which gives only rows")
        return Shards(Path(self.source), self.key, self.validation)

    def _scans(self, paths: list[Path], stored_as: ScanFormat, request: Request) -> Source:
        if self.has_label_file or self.has_targets or self.codes is not None:
            raise ValueError("data.labels, data.targets and data.codes do not go with k-space")
        if not isinstance(request.crop, int):
            raise ValueError("data.crop must be one number for k-space: the rows along the readout")
        scans = Scans(paths, stored_as, self.key, self.validation, request.crop, self.cache_bytes)
        if request.is_degraded and any(scans.is_full):
            raise ValueError(
                f"{paths[scans.is_full.index(True)]} is fully sampled. To undersample each of its "
                "slices with one fixed mask, set data.simulate to once."
            )
        return scans

    def _images(self, request: Request) -> Source:
        crop, folder = request.crop, Path(self.source)
        if not isinstance(crop, int) and (len(crop) != 2 or crop[0] != crop[1]):
            raise ValueError(f"crops of a folder's images are square: data.crop {crop} is not")
        side = crop if isinstance(crop, int) else crop[0]
        arguments = self.source, self.validation, (self.channels, side, side), self.cache_bytes
        if self.is_folder and "labels" in request.needs:
            return LabelledImages(*arguments)
        pairs: list[Pair] = []
        if self.targets is not None:
            pairs = pairs_in(Path(self.targets), folder, keys=_KEYS, recursive=True)
        elif self.has_targets:
            raise ValueError("data.targets_key goes with an array file")
        elif self.is_folder and request.is_test:
            pairs = pairs_in(folder, None, recursive=True)
        elif self.is_folder:
            warn_if_paired(folder)
        if not pairs and not request.is_test:
            return Images(*arguments, self.zoom_out)
        targets = [pair.clean for pair in pairs] or (
            list_images(folder) if self.is_folder else photographs.photographs(photographs.TEST)
        )
        if not targets:
            raise ValueError(f"{folder} holds no images")
        inputs = [pair.noisy for pair in pairs]
        if len(pairs) == 1 and not request.is_test:
            one = dataclasses.replace(self, source=str(inputs[0]), targets=str(targets[0]))
            return one._one_image(request)
        files = ImageFiles(targets, inputs, self.channels, self.cache_bytes, self.estimate)
        path, size = files.smallest_size(request.alignment)
        if min(size) < side and (request.alignment or not pairs):
            raise ValueError(f"{path} is {size[1]}×{size[0]}, smaller than data.crop, {side}")
        items = Indexed(files, range(len(files)), files.name_of)
        source = DatasetSource(items, [], self.validation, request, from_files=True)
        source.white = white_of_file(inputs[0]) if inputs else 1.0
        return source

    def _one_image(self, request: Request) -> Source:
        paths = [self.source, *[self.targets or ""] * self.has_targets]
        if not all(map(_is_image, paths)):
            raise ValueError("data.source is an image file, so data.targets must be one too")
        images = [read_planes(Path(path), self.channels)[None] for path in paths]
        source = recordings.from_arrays(
            images, self.source, self.validation, request, from_files=True
        )
        source.white = white_of_file(Path(self.source))
        return source

    def _arrays(self, request: Request) -> Source:
        path, crop = self.source, request.crop
        if self.targets is not None and not Path(self.targets).is_file():
            raise ValueError(f"data.source is an array, but data.targets {self.targets} is no file")
        arrays = [read_tensor(path, self.key)]
        if self.has_targets:
            arrays.append(read_tensor(self.targets or path, self.targets_key))
        if not isinstance(crop, int):
            names = path, self.targets or path
            arrays = [
                recordings.with_all_axes(a, len(crop), n)
                for a, n in zip(arrays, names, strict=False)
            ]
        signals, inputs = arrays[-1], arrays[0] if self.has_targets else None
        if signals.ndim < 2 or arrays[0].ndim < 2:
            raise ValueError(
                f"signals must be (samples, ...), got shape {tuple(signals.shape)}. To cut one "
                "recording into samples, give data.crop a list, such as [512]."
            )
        if len(arrays[0]) != len(signals):
            raise ValueError(
                f"{path} has {len(arrays[0])} inputs, but {self.targets or path} has "
                f"{len(signals)} targets"
            )
        codes = (
            None
            if self.codes is None or self.has_label_file
            else read_tensor(self.codes, self.codes_key)
        )
        if self.has_label_file:
            labels = read_labels(Path(self.labels or path), self.labels_key, len(signals))
        if isinstance(crop, int) and not (request.images or request.is_test):
            if self.has_label_file:
                return LabelledArrays(signals, labels, self.validation)
            return Arrays(signals, codes, self.validation, inputs)
        needs = []
        if self.has_label_file:
            needs, arrays = ["labels"], [signals, torch.tensor(list(map(int, labels)))]
        elif codes is not None:
            if len(codes) != len(signals) or inputs is not None:
                raise ValueError(
                    f"{self.codes} must have a code for each of {len(signals)} unpaired signals"
                )
            needs, arrays = ["codes"], [signals, codes]
        request = dataclasses.replace(request, needs=needs, images=bool(request.images))
        return recordings.from_arrays(arrays, path, self.validation, request)


def _is_image(path: str) -> bool:
    return Path(path).suffix.lower() in READ_SUFFIXES
