"""The Lightning data module. A batch depends only on the seed, its number and the rank."""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Collection
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from deepadmm.data.checks import ClassSpec, check_degradation, require
from deepadmm.data.degradations import Batch, Degradation, DegradationConfig, build_degradation
from deepadmm.data.degradations.paired import alignment_under, blind_estimator
from deepadmm.data.degradations.recorded import noise_of_frames
from deepadmm.data.observations import Observations, Simulate, check_simulation
from deepadmm.data.recorded_noise import NoiseKind, RecordedNoise
from deepadmm.data.source_config import SourceConfig, build_own
from deepadmm.data.sources import Source, SyntheticConfig
from deepadmm.data.sources.base import in_batches
from deepadmm.data.sources.crops import Alignment
from deepadmm.data.sources.items import Request
from deepadmm.data.weights import ThresholdWeights
from deepadmm.io.kspace import ScanFormat
from deepadmm.measurements import Measurement
from deepadmm.network import UnrolledNetwork
from deepadmm.training.config.network import codes_jointly, has_dense_layer
from deepadmm.training.loading import BatchNumbers, spare_cores
from deepadmm.utils.checks import one_of, positive_integer, positive_number

_TRAINING_STREAM, _VALIDATION_STREAM, _SHUFFLE_STREAM = 1, 2, 4


class Signals(LightningDataModule):
    """A source of clean signals or of pairs, and their degradation.

    Args:
        source: A folder of images, an array file with one signal in each row, "synthetic",
            "photographs" (from scikit-image), "photographs-extended" (which validates on six
            photographs, not one), or the class_path and init_args of a torch Dataset, a
            LightningDataModule or a deepadmm.data.Source. For the measurement mri, it can also be
            a folder of k-space files.
        key: The name of the signals in a .npz, .safetensors or .mat file that holds several arrays.
        codes: An array file with the signals' sparse codes, for the objective "codes".
        codes_key: The name of the codes in that file.
        batch_size: The number of samples in a step, for each process.
        validation: How many images or signals to hold out. Null is a tenth, up to 16 or 1,000.
            Of a single recording or image, it is the length to hold out at the end.
        crop: The side of the square training crops of images. A list, such as [512], also cuts
            arrays and a Dataset's items, with one size for each axis after the channels. Of
            k-space files, it is the number of rows along the readout.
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
        targets: A folder or an array file with the target of each input in source. No degradation
            is applied to such pairs: degradation then says how the inputs were made.
        targets_key: The name of the targets in that file, or in the source if targets is null.
        images: Whether the signals of an array or a Dataset are images in [0, 1]. Null means no
            for an array, and yes for a Dataset whose items have the shape (1 or 3, height, width).
        shards: Whether a file or a folder in source holds rows that are streamed from disk. Each
            array is (rows, features) or (sequences, positions, features), and may have any size.
        scans: How the k-space files in source are stored, for the measurement mri.
        simulate: How often the degradation is applied to a signal. "always" draws it anew each
            time, and "once" makes one fixed copy. "never" means that source is already degraded.
            Null is "always", but the objectives "recorrupt" and "split" need a choice.
        noise: The noise that is already in source, if simulate is "never": "gaussian" or "photon".
        gain: The value of one photon, in the file's units. Null estimates it for images.
        offset: The value of no light, in the file's units. Null estimates it for images.
        read_noise: The level of the Gaussian part of photon noise. Null estimates it for images.
    """

    source: Source
    degradation: Degradation
    images: bool
    # A subclass changes this to read a test set.
    request = Request()
    # An objective that needs no truth sets this, to add its random tensors to each batch.
    prepare: Callable[[Batch, Measurement | None, np.random.Generator, bool], Batch] | None = None

    def __init__(
        self,
        source: str | dict[str, Any] = "photographs",
        key: str | None = None,
        codes: str | None = None,
        codes_key: str | None = None,
        batch_size: int = 8,
        validation: int | None = None,
        crop: int | list[int] = 48,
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
        targets: str | None = None,
        targets_key: str | None = None,
        images: bool | None = None,
        shards: bool = False,
        scans: ScanFormat | None = None,
        simulate: Simulate | None = None,
        noise: NoiseKind = "gaussian",
        gain: float | None = None,
        offset: float | None = None,
        read_noise: float | None = None,
    ) -> None:
        super().__init__()
        self.batch_size, self.workers = positive_integer("data.batch_size", batch_size), workers
        self.seed, self.high_pass, self.zoom_out = 0, high_pass, zoom_out
        if positive_number("data.zoom_out", zoom_out) < 1:
            raise ValueError(f"data.zoom_out must be 1 or more, got {zoom_out}")
        if not source:
            raise ValueError("data.source is empty")
        self.weights: ThresholdWeights | None = None
        self._weight_files, self._is_joint, self._takes_any_size = weights, False, True
        self._degradation_config = degradation = degradation or DegradationConfig()
        is_mri = isinstance(degradation, DegradationConfig) and degradation.measurement == "mri"
        if not is_mri and scans not in (None, ScanFormat()):
            raise ValueError("data.scans goes with data.degradation.measurement mri")
        self.simulate, self._noise = simulate, RecordedNoise(noise, gain, offset, read_noise)
        check_simulation(simulate, self._noise, zoom_out)
        alignment = alignment_under(degradation)
        is_degraded = simulate == "never" and not self.request.is_test
        self.request = dataclasses.replace(
            self.request, crop=crop, images=images, alignment=alignment, is_degraded=is_degraded
        )
        self._source_config = SourceConfig(
            source if isinstance(source, str) else build_own(source),
            *(key, codes, codes_key, labels, labels_key, targets, targets_key),
            *(batch_size, validation, channels, cache_megabytes * 2**20, zoom_out, synthetic),
            estimate=blind_estimator(degradation),
            shards=shards,
            scans=(scans or ScanFormat()) if is_mri else None,
            **noise_of_frames(self._noise, degradation),
        )
        # The second part of a Dataset's item is a target, a label or a code, so it must wait.
        self._is_built = False
        if isinstance(self._source_config.source, (str, Source)):
            self._build()

    def provide(self, needs: Collection[str], needed_by: str) -> None:
        """Make the batches hold what an objective ``needs``, or raise if the source lacks it."""
        for need in needs:
            one_of(f"each need of {needed_by}", need, ("labels", "codes"))
        if "labels" in needs:
            if self.simulate == "once":
                raise ValueError(f"data.simulate=once does not apply to {needed_by}")
            if self.high_pass or self.zoom_out > 1:
                key = "high_pass" if self.high_pass else "zoom_out"
                raise ValueError(f"data.{key} does not apply to {needed_by}")
            if self._source_config.has_targets:
                raise ValueError(f"data.targets does not apply to {needed_by}")
        elif self._source_config.has_label_file:
            raise ValueError(
                "data.labels applies only to model.objective 'classify', or one that needs labels"
            )
        self.request = dataclasses.replace(self.request, needs=needs)
        # A folder's subfolders count as classes only if the objective asks for labels.
        if not self._is_built or ("labels" in needs and self._source_config.is_folder):
            self._build()
        for need in needs:
            require(self.source, need, needed_by)

    def adapt_to(self, network: UnrolledNetwork) -> None:
        """Load the network's threshold weights, and validate only at sizes that it accepts."""
        self.weights = ThresholdWeights(self._weight_files, network, self.source.row_count or 1)
        self._is_joint = codes_jointly(network)
        self._takes_any_size = self.weights.take_any_size and not has_dense_layer(network)

    def batch(self, number: int, rank: int = 0, ranks: int = 1) -> Batch:
        random = np.random.default_rng([_TRAINING_STREAM, self.seed, number, rank])
        if self.source.is_sequential:
            number, rank = number * ranks + rank, 0
        size, shuffle_seed = self.batch_size, (_SHUFFLE_STREAM, self.seed, rank)
        place = number * size, size, shuffle_seed, random
        batch = self._observations.draw_at(*place, self._degraded)
        if self.prepare is None:
            return batch
        batch["clean"] = torch.zeros_like(batch["clean"])  # Nothing can learn from the truth now.
        return batch | self.prepare(batch, self.degradation.measurement(batch), random, True)

    def validation_batches(self) -> list[Batch]:
        random, batches = np.random.default_rng([_VALIDATION_STREAM, 0, 0, 0]), []
        for samples in self.source.validation_batches(random):
            batches += [self.degrade(part, random) for part in self._for_validation(samples)]
        if not batches:
            raise ValueError("none of the validation images can be read")
        return batches

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        data = copy.copy(self)
        data.trainer = None  # Spawned workers receive a pickle, and a trainer cannot be pickled.
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        workers = spare_cores(self.trainer) if self.workers == "auto" else self.workers
        return DataLoader(
            range(sys.maxsize),  # type: ignore[arg-type]
            collate_fn=functools.partial(data.batch, rank=rank, ranks=ranks),
            batch_size=None,
            sampler=BatchNumbers(self.trainer),
            num_workers=0 if self.source.is_sequential else workers,
            # A copy to a GPU is asynchronous only from pinned memory.
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> list[Batch] | DataLoader[Batch]:
        return DataLoader(self.validation_batches(), batch_size=None)  # type: ignore[arg-type]

    @property
    def has_truth(self) -> bool:
        """True if ``clean`` holds the clean signals in validation batches."""
        is_degraded = self.request.is_degraded and "pairs" not in self.source.provides
        return self.source.has_clean and not is_degraded

    @property
    def alignment(self) -> Alignment:
        return self.request.alignment or Alignment()

    @property
    def takes_whole_images(self) -> bool:
        """True if the network and the degradation take images that are larger than a crop."""
        return self._takes_any_size and self.degradation.takes_any_size and not self._is_joint

    def _build(self) -> None:
        self.source, config = self._source_config.build(self.request), self._degradation_config
        self.images, self._is_built = "images" in self.source.provides, True
        if self.high_pass:
            require(self.source, "images", "data.high_pass")
        shape, is_kspace = self.source.signal_shape, "kspace" in self.source.provides
        self.degradation = build_degradation(config, shape, self.images, kspace=is_kspace)
        self._observations = Observations(
            self.source,
            self.degradation,
            self.request,
            simulate=self.simulate,
            noise=self._noise,
            high_pass=self.high_pass,
            batch_size=self.batch_size,
            cache_bytes=self._source_config.cache_bytes,
        )
        if self._observations.simulates_each_draw and not isinstance(config, DegradationConfig):
            clean = self.source.draw(self.batch_size, np.random.default_rng(0))["clean"]
            check_degradation(self.degradation, clean)

    def _for_validation(self, samples: Batch) -> list[Batch]:
        """Cut a batch to sizes that work. Under Joint, the batch size must equal training's."""
        size, crop = self.batch_size, self.source.signal_shape[1:]
        if samples["clean"].shape[1:] != self.source.signal_shape:  # images larger than a crop
            if self._is_joint:
                return [next(in_batches(self.alignment.tiles(samples, crop), size))]
            return [samples if self.takes_whole_images else self.alignment.cut(samples, crop)]
        if not self._is_joint:
            return [samples]
        return list(in_batches(samples, size))[: max(len(samples["clean"]) // size, 1)]

    def degrade(self, samples: Batch, random: np.random.Generator) -> Batch:
        """Return the batch on which the model is scored, for these samples of the source."""
        batch = self._degraded(samples, random)
        if self.prepare is None:
            return batch
        (own,) = random.spawn(1)  # Later batches get the same noise as under any other objective.
        return batch | self.prepare(batch, self.degradation.measurement(batch), own, False)

    def _degraded(self, samples: Batch, random: np.random.Generator) -> Batch:
        batch = self._observations.of(samples, random)
        batch |= self.weights.of(samples) if self.weights else {}
        return batch | {name: samples[name] for name in ("codes", "labels") if name in samples}
