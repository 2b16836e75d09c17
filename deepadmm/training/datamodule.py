"""The Lightning data module. A batch depends only on the seed, its number and the rank."""

import copy
import functools
import itertools
import multiprocessing
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import suggested_max_num_workers
from torch.utils.data import DataLoader

from deepadmm.data.checks import ClassSpec, check_degradation, check_source, instantiate, require
from deepadmm.data.degradations import Batch, DegradationConfig, build_degradation
from deepadmm.data.sources import Source, Synthetic, SyntheticConfig, photographs
from deepadmm.data.sources.arrays import Arrays, LabelledArrays, read_labels, read_tensor
from deepadmm.data.sources.images import Images, LabelledImages, tiles
from deepadmm.data.weights import ThresholdWeights
from deepadmm.imaging import local_mean
from deepadmm.network import ADMMNet
from deepadmm.training.config.network import codes_jointly, has_dense_layer
from deepadmm.utils.checks import one_of, positive_integer, positive_number

# Each worker has its own cache of images, so more workers would take too much memory.
_MAX_WORKERS = 12
_TRAINING_STREAM, _VALIDATION_STREAM, _SHUFFLE_STREAM = 1, 2, 4


class Signals(LightningDataModule):
    """A source of clean signals, and their degradation.

    Args:
        source: A folder of images, an array file with one signal in each row, "synthetic",
            "photographs" (from scikit-image), "photographs-extended" (which validates on six
            photographs, not one), or the class_path and init_args of a deepadmm.data.Source.
        key: The name of the signals in a .npz or .mat file that holds several arrays.
        codes: An array file with the signals' sparse codes, for the objective "codes".
        codes_key: The name of the codes in that file.
        batch_size: The number of samples in a step, for each process.
        validation: How many images or signals to hold out. Null is a tenth, up to 16 or 1,000.
        crop: The side of the square training crops of images.
        channels: 1 for grey images, 3 for RGB.
        high_pass: Whether to subtract the local mean from images.
        cache_megabytes: Memory for decoded images, in each process. The rest are read when drawn.
        workers: The number of processes that prepare batches. With 0, the training process does.
            "auto" is 0 on a CPU, and with a GPU it is one for each spare core, up to 12.
        synthetic: The settings of the source "synthetic".
        degradation: The measurement and the noise, as the keys of a DegradationConfig, or as the
            class_path and init_args of a deepadmm.data.Degradation.
        labels: An array file with each signal's class as a whole number, for the objective
            "classify". A folder of images has a subfolder for each class instead.
        labels_key: The name of the labels in that file, or in the source if labels is null.
        weights: An array file that multiplies the thresholds, or a file or null for each layer.
            It broadcasts to the code, and may have a row for each signal of an array.
        zoom_out: Most training crops of images are reduced from a square up to this many times as
            wide. This varies their scale and hides JPEG artefacts.
    """

    source: Source

    def __init__(
        self,
        source: str | dict[str, Any] = "photographs",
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
        degradation: DegradationConfig | ClassSpec | None = None,
        labels: str | None = None,
        labels_key: str | None = None,
        weights: str | list[str | None] | None = None,
        zoom_out: float = 1.0,
    ) -> None:
        super().__init__()
        self.batch_size, self.workers = positive_integer("data.batch_size", batch_size), workers
        self.seed, self.high_pass, self.zoom_out = 0, high_pass, zoom_out
        has_label_file = labels is not None or labels_key is not None
        if positive_number("data.zoom_out", zoom_out) < 1:
            raise ValueError(f"data.zoom_out must be 1 or more, got {zoom_out}")
        if not source:
            raise ValueError("data.source is empty")
        # A folder's subfolders count as classes only if the objective asks for labels.
        self._folder: tuple[str, int | None, tuple[int, ...], int] | None = None
        if not isinstance(source, str):
            self.source = instantiate("data.source", source, Source)
            check_source(self.source, batch_size)
        elif source == "synthetic":
            synthetic = synthetic or SyntheticConfig()
            self.source = Synthetic(synthetic.matrix(), synthetic, validation)
        elif source in photographs.SOURCES or Path(source).is_dir():
            if channels not in (1, 3):
                raise ValueError(f"data.channels must be 1 or 3, got {channels}")
            shape = channels, positive_integer("data.crop", crop), crop
            arguments = source, validation, shape, cache_megabytes * 2**20
            self.source = Images(*arguments, zoom_out)
            self._folder = None if source in photographs.SOURCES else arguments
        elif not Path(source).exists():
            raise ValueError(
                f"data.source {source!r} is no file or folder, nor photographs or synthetic"
            )
        elif has_label_file:
            signals = read_tensor(source, key)
            names = read_labels(Path(labels or source), labels_key, len(signals))
            self.source = LabelledArrays(signals, names, validation)
        else:
            known = None if codes is None else read_tensor(codes, codes_key)
            self.source = Arrays(read_tensor(source, key), known, validation)
        if has_label_file and not isinstance(self.source, LabelledArrays):
            raise ValueError("data.labels goes with an array: set it to null for this source")
        if zoom_out > 1 and not isinstance(self.source, Images):
            raise ValueError("data.zoom_out applies only to images from a folder or photographs")
        if high_pass:
            require(self.source, "images", "data.high_pass")
        self.images = "images" in self.source.provides
        self.weights: ThresholdWeights | None = None
        self._weight_files, self._is_joint, self._takes_any_size = weights, False, True
        self._degradation_config = degradation or DegradationConfig()
        self._build_degradation()

    def provide(self, needs: Collection[str], needed_by: str) -> None:
        """Make the batches hold what an objective ``needs``, or raise if the source lacks it."""
        if "labels" in needs:
            if self.high_pass or self.zoom_out > 1:
                key = "high_pass" if self.high_pass else "zoom_out"
                raise ValueError(f"data.{key} does not apply to {needed_by}")
            if self._folder:
                self.source = LabelledImages(*self._folder)
                self._build_degradation()
        elif isinstance(self.source, LabelledArrays):
            raise ValueError(
                "data.labels applies only to model.objective 'classify', or one that needs labels"
            )
        for need in needs:
            one_of(f"each need of {needed_by}", need, ("labels", "codes"))
            require(self.source, need, needed_by)

    def adapt_to(self, network: ADMMNet) -> None:
        """Load the network's threshold weights, and validate only at sizes that it accepts."""
        self.weights = ThresholdWeights(self._weight_files, network, self.source.row_count or 1)
        self._is_joint = codes_jointly(network)
        self._takes_any_size = self.weights.take_any_size and not has_dense_layer(network)

    def batch(self, number: int, rank: int = 0) -> Batch:
        random = np.random.default_rng([_TRAINING_STREAM, self.seed, number, rank])
        size, shuffle_seed = self.batch_size, (_SHUFFLE_STREAM, self.seed, rank)
        return self._degrade(self.source.draw_at(number * size, size, shuffle_seed, random), random)

    def validation_batches(self) -> list[Batch]:
        random, batches = np.random.default_rng([_VALIDATION_STREAM, 0, 0, 0]), []
        for samples in self.source.validation_batches(random):
            batches += [self._degrade(part, random) for part in self._for_validation(samples)]
        if not batches:
            raise ValueError("none of the validation images can be read")
        return batches

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        data = copy.copy(self)
        data.trainer = None  # Spawned workers receive a pickle, and a trainer cannot be pickled.
        return DataLoader(
            range(sys.maxsize),  # type: ignore[arg-type]
            collate_fn=functools.partial(data.batch, rank=self.trainer.global_rank),
            batch_size=None,
            sampler=_BatchNumbers(self.trainer),
            num_workers=_spare_cores(self.trainer) if self.workers == "auto" else self.workers,
            # A copy to a GPU is asynchronous only from pinned memory.
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> list[Batch] | DataLoader[Batch]:
        return DataLoader(self.validation_batches(), batch_size=None)  # type: ignore[arg-type]

    def _build_degradation(self) -> None:
        config = self._degradation_config
        self.degradation = build_degradation(config, self.source.signal_shape, self.images)
        if not isinstance(config, DegradationConfig):
            clean = self.source.draw(self.batch_size, np.random.default_rng(0))["clean"]
            check_degradation(self.degradation, clean)

    def _for_validation(self, samples: Batch) -> list[Batch]:
        """Cut a batch to sizes that work. Under Joint, the batch size must equal training's."""
        clean, size, side = samples["clean"], self.batch_size, self.source.signal_shape[-1]
        if clean.shape[1:] != self.source.signal_shape:  # the images are larger than a crop
            if self._is_joint:
                return [{"clean": tiles(clean, side)[:size]}]
            is_whole = self._takes_any_size and self.degradation.takes_any_size
            return [samples if is_whole else samples | {"clean": clean[..., :side, :side]}]
        if not self._is_joint:
            return [samples]
        return [
            {name: values[start : start + size] for name, values in samples.items()}
            for start in range(0, max(len(clean) - size, 0) + 1, size)
        ]

    def _degrade(self, samples: Batch, random: np.random.Generator) -> Batch:
        clean = samples["clean"]
        batch = self.degradation(clean - local_mean(clean) if self.high_pass else clean, random)
        batch |= self.weights.of(samples) if self.weights else {}
        return batch | {name: samples[name] for name in ("codes", "labels") if name in samples}


class _BatchNumbers:
    """An endless sampler that starts after the batches that the trainer has already used."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        yield from itertools.count(self.trainer.global_step * self.trainer.accumulate_grad_batches)


def _spare_cores(trainer: Trainer) -> int:
    # Training on a CPU leaves no spare core, and a daemon process may not have children.
    if trainer.strategy.root_device.type == "cpu" or multiprocessing.current_process().daemon:
        return 0
    return min(suggested_max_num_workers(trainer.num_devices), _MAX_WORKERS)
