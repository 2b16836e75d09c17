"""The data module. Batch n of rank r is a function of (seed, n, r), so a run resumes exactly."""

import copy
import itertools
import multiprocessing
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import suggested_max_num_workers
from torch.utils.data import DataLoader, Dataset

from deepadmm.data import sources
from deepadmm.data.degradations import Batch, Degradation, DegradationConfig
from deepadmm.data.pairs import noisy_twins
from deepadmm.data.sources import Clean, Source, SyntheticConfig, photographs, read_tensor
from deepadmm.data.sources.labelled import LabelledArrays, LabelledImages, read_labels
from deepadmm.data.weights import ThresholdWeights
from deepadmm.imaging import local_mean
from deepadmm.io.images.reading import list_images
from deepadmm.network import ADMMNet
from deepadmm.training.config.network import codes_jointly, has_dense_layer
from deepadmm.utils.checks import positive_integer, positive_number

_MOST_VALIDATION_IMAGES = 16
# Each worker has its own cache of images, so more would cost much memory.
_MOST_WORKERS = 12
_TRAINING_STREAM, _VALIDATION_STREAM, _ORDER_STREAM = 1, 2, 4


class Signals(LightningDataModule):
    """Clean signals, and how they are degraded.

    Args:
        source: "photographs" (those inside scikit-image), "photographs-extended" (which validates
            on six, not one), "synthetic", a folder of images, or an array file with one signal on
            each index of its first axis.
        key: The signals' name in a .npz or .mat file that holds several arrays.
        codes: An array file with the signals' codes, for the objective "codes".
        codes_key: The codes' name in that file.
        batch_size: Samples in a step, for each process.
        validation: How many images or signals to hold out; null is a tenth, up to 16 or 1,000.
        crop: The side of the square training crops of images.
        channels: 1 for grey images, 3 for RGB.
        high_pass: Whether to take the local mean away from images.
        cache_megabytes: Memory for decoded images, in each process. The rest are read when drawn.
        workers: Processes that prepare batches; with 0 the training process does. "auto" is 0 on
            a CPU, and beside a GPU it is one for each spare core, up to 12.
        synthetic: The source "synthetic".
        degradation: What happens to a signal before the model sees it.
        labels: An array file with each signal's class as a whole number, for the objective
            "classify". A folder of images has a subfolder for each class instead.
        labels_key: The labels' name in that file or, without one, in the source.
        weights: An array file that multiplies the thresholds, or a file or null for each layer.
            It broadcasts to the code, and may have a row for each signal of an array.
        zoom_out: Most training crops of images are reduced from a square up to this many times as
            wide, which varies their scale and hides a JPEG's artefacts.
    """

    def __init__(
        self,
        source: str = "photographs",
        key: str | None = None,
        codes: str | None = None,
        codes_key: str | None = None,
        batch_size: int = 8,
        validation: int | None = None,
        crop: int = 48,
        channels: int = 1,
        high_pass: bool = False,
        cache_megabytes: int = 1024,
        workers: int | Literal["auto"] = 0,
        synthetic: SyntheticConfig | None = None,
        degradation: DegradationConfig | None = None,
        labels: str | None = None,
        labels_key: str | None = None,
        weights: str | list[str | None] | None = None,
        zoom_out: float = 1.0,
    ) -> None:
        super().__init__()
        self.batch_size, self.workers = positive_integer("data.batch_size", batch_size), workers
        self.seed, self.zoom_out = 0, positive_number("data.zoom_out", zoom_out)
        if zoom_out < 1:
            raise ValueError(f"data.zoom_out must be 1 or more, got {zoom_out}")
        self.source: Source
        if not source:
            raise ValueError("data.source is empty")
        if source == "synthetic":
            self.source = sources.Synthetic.planted(synthetic or SyntheticConfig(), validation)
        elif source not in photographs.SOURCES and not Path(source).is_dir():
            if not Path(source).exists():
                raise ValueError(
                    f"data.source {source!r} is no file or folder, nor photographs or synthetic"
                )
            known = None if codes is None else read_tensor(codes, codes_key)
            self.source = sources.Arrays(read_tensor(source, key), known, validation)
        elif channels not in (1, 3):
            raise ValueError(f"data.channels must be 1 or 3, got {channels}")
        else:
            self.source = sources.Images(
                *_image_files(source, validation),
                crop=positive_integer("data.crop", crop),
                channels=channels,
                cache_bytes=cache_megabytes * 2**20,
                zoom_out=zoom_out,
            )
        self.images = isinstance(self.source, sources.Images)
        if high_pass and not self.images:
            raise ValueError("data.high_pass applies only to images")
        if zoom_out > 1 and not self.images:
            raise ValueError("data.zoom_out applies only to images")
        self.high_pass = high_pass
        self._path, self._validation = source, validation
        self._labels, self._labels_key, self._weight_files = labels, labels_key, weights
        self.weights: ThresholdWeights | None = None
        self._is_joint, self._takes_any_size = False, True
        self.degradation = Degradation(
            degradation or DegradationConfig(), self.source.signal_shape, self.images
        )

    @property
    def names_labels(self) -> bool:
        return self._labels is not None or self._labels_key is not None

    def label(self) -> None:
        """Give the batches ``labels``: an array's from its file, and images' from their folders."""
        source, path = self.source, Path(self._path)
        if self.high_pass:
            raise ValueError("data.high_pass does not apply to the objective 'classify'")
        if self.zoom_out > 1:
            raise ValueError("data.zoom_out does not apply to the objective 'classify'")
        if isinstance(source, sources.Arrays) and self.names_labels:
            names = read_labels(Path(self._labels or path), self._labels_key, len(source.signals))
            self.source = LabelledArrays(source.signals, names, self._validation)
        elif isinstance(source, sources.Images) and self._path not in photographs.SOURCES:
            if self.names_labels:
                raise ValueError("data.labels goes with an array: set it to null for a folder")
            (channels, crop, _), cache = source.signal_shape, source.cache_bytes
            self.source = LabelledImages(
                path, self._validation, crop=crop, channels=channels, cache_bytes=cache
            )
        else:
            raise ValueError(
                "the objective 'classify' needs an array with data.labels, or as data.source a "
                "folder that has a folder of images for each class"
            )
        config = self.degradation.config
        self.degradation = Degradation(config, self.source.signal_shape, self.images)

    def serve(self, network: ADMMNet) -> None:
        """Give the batches this network's weights, and validate at sizes that it takes."""
        samples = len(self.source.signals) if isinstance(self.source, sources.Arrays) else 1
        self.weights = ThresholdWeights(self._weight_files, network, samples)
        self._is_joint = codes_jointly(network)
        self._takes_any_size = self.weights.take_any_size and not has_dense_layer(network)

    def batch(self, number: int, rank: int = 0) -> Batch:
        random = np.random.default_rng([_TRAINING_STREAM, self.seed, number, rank])
        if isinstance(self.source, LabelledArrays):  # few passes must not leave labels unseen
            stream, size = (_ORDER_STREAM, self.seed, rank), self.batch_size
            return self._degraded(self.source.in_passes(number * size, size, stream), random)
        return self._degraded(self.source.draw(self.batch_size, random), random)

    def validation_batches(self) -> list[Batch]:
        random, batches = np.random.default_rng([_VALIDATION_STREAM, 0, 0, 0]), []
        for clean in self.source.held_out(random):
            batches += [self._degraded(part, random) for part in self._for_validation(clean)]
        if not batches:
            raise ValueError("none of the validation images can be read")
        return batches

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        return DataLoader(
            _Batches(self, self.trainer.global_rank),
            batch_size=None,
            sampler=_BatchNumbers(self.trainer),
            num_workers=_spare_cores(self.trainer) if self.workers == "auto" else self.workers,
            # Only a copy from pinned memory lets the host go on.
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> list[Batch] | DataLoader[Batch]:
        return DataLoader(self.validation_batches(), batch_size=None)  # type: ignore[arg-type]

    def _for_validation(self, clean: Clean) -> list[Clean]:
        """Under Joint, the batch's size is part of the problem, so it is that of training."""
        size, side = self.batch_size, self.source.signal_shape[-1]
        if self.images and clean.labels is None:
            if self._is_joint:
                return [Clean(sources.tiles(clean.signals, side)[:size])]
            is_whole = self._takes_any_size and self.degradation.takes_any_size
            return [clean if is_whole else Clean(clean.signals[..., :side, :side])]
        if not self._is_joint:
            return [clean]
        return [
            clean.part(slice(start, start + size))
            for start in range(0, max(len(clean.signals) - size, 0) + 1, size)
        ]

    def _degraded(self, clean: Clean, random: np.random.Generator) -> Batch:
        signals = clean.signals - local_mean(clean.signals) if self.high_pass else clean.signals
        batch = self.degradation(signals, random)
        known = {"codes": clean.codes, "labels": clean.labels}
        batch |= self.weights.of(clean) if self.weights else {}
        return batch | {name: values for name, values in known.items() if values is not None}


class _Batches(Dataset[Batch]):
    def __init__(self, data: Signals, rank: int) -> None:
        # Workers that are spawned get a pickle of this, and a trainer cannot be pickled.
        self.data, self.rank = copy.copy(data), rank
        self.data.trainer = None

    def __getitem__(self, number: int) -> Batch:
        return self.data.batch(number, self.rank)


class _BatchNumbers:
    """Counts on from the batches that the trainer has already used."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        yield from itertools.count(self.trainer.global_step * self.trainer.accumulate_grad_batches)


def _spare_cores(trainer: Trainer) -> int:
    """Training on a CPU leaves none, and a daemon process may not have children."""
    if trainer.strategy.root_device.type == "cpu" or multiprocessing.current_process().daemon:
        return 0
    return min(suggested_max_num_workers(trainer.num_devices), _MOST_WORKERS)


def _image_files(source: str, validation: int | None) -> tuple[list[Path], list[Path]]:
    if source in photographs.SOURCES:
        names = photographs.TRAINING, photographs.SOURCES[source]
        return photographs.photographs(names[0]), photographs.photographs(names[1])
    paths = list_images(Path(source), recursive=True)
    if len(paths) < 2:
        raise ValueError(f"{source} needs at least two images: one to train on, one to validate")
    if noisy := noisy_twins(paths):
        warnings.warn(
            f"{source} holds pairs of noisy and clean images, such as {noisy[0].name}. Training "
            "takes every image for a clean one. Give it a folder of the clean ones alone.",
            stacklevel=1,
        )
    training, held_out = sources.split(len(paths), validation, _MOST_VALIDATION_IMAGES)
    return [paths[index] for index in training], [paths[index] for index in held_out]
