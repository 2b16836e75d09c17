"""Folders of k-space files, such as fastMRI's, as a source for training.

``data.source`` selects this source if it holds k-space files and ``data.degradation.measurement``
is mri. ``ScanSampling`` then completes each batch, and the objective receives:

    observed  complex (count, coils, H, W). The measured k-space: centred, and zero where unknown.
    mask      bool (count, 1, H, W). True at the measured entries.
    coils     complex (count, coils, H, W), only with several coils. The sensitivities, which are
              estimated from ``observed`` as ``restore`` does it. Their root sum of squares is 1.
    sigma     (count,). The noise level that ``restore`` would give the model; 0 for one coil.
    clean     complex (count, 1, H, W). The image Σ conj(coils) · (the coil's image).

Its measurement is ``Fourier(mask, coils, centred=True)``, so the model's output is
``model.restore(batch["observed"], measurement, batch["sigma"])``.

A fully sampled file is undersampled with a new mask at each draw. A file that is already
undersampled keeps its own mask, and has no truth. If any file is like that, ``has_clean`` is false,
``clean`` is only the zero-filled image, and the objective must set ``needs_clean = False``.

Each volume is divided by its peak, so that images are in about [0, 1]. The slices of one batch come
from volumes of one size and one number of coils, and batches differ in shape. If the mask consists
of whole lines, a sample is a strip of ``data.crop`` rows of the image, with its full width. The
readout is fully sampled, so such a strip is an exact MRI problem of its own. Validation uses all
the rows of the field of view, in slices of held-out volumes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from deepadmm.data.sources.base import VALIDATION_IMAGES, Batch, Source, split
from deepadmm.imaging.kspace import miscentred_axes, to_images
from deepadmm.io.images import list_images
from deepadmm.io.kspace import SCANNER_SUFFIXES, ScanFormat, Volume, list_scans
from deepadmm.io.kspace.content import other_content
from deepadmm.io.kspace.files import HDF5_SUFFIXES
from deepadmm.utils.checks import require_finite

# A memory-mapped volume holds a file open.
_MAX_OPEN = 64
# A single undersampled slice trains on the first of these bands of rows, and holds out the second.
_BANDS = (0.0, 0.7), (0.7, 1.0)
_IN_A_CONFIG = (
    "For training, these flags are data.scans.axes, data.scans.centred, data.scans.coil_images "
    "and data.key"
)


class _Slice(NamedTuple):
    file: int
    frame: int
    # The shares of the field of view's height at which the usable rows start and end.
    band: tuple[float, float] = (0.0, 1.0)


class Scans(Source):
    """The slices of k-space files, which are read when they are drawn.

    Its own batches are the input of ``ScanSampling``. They hold the coils' images as ``clean``,
    the file's ``mask``, ``is_full`` for a fully sampled file, the rows to keep as ``strip``, and
    the numbers of the file and the frame as ``slice``. ``held_out`` counts volumes, or slices if
    there is only one file.
    """

    provides = ("images", "kspace")

    def __init__(
        self,
        paths: Sequence[Path],
        stored_as: ScanFormat,
        key: str | None,
        held_out: int | None,
        crop: int,
        cache_bytes: int,
    ) -> None:
        self.paths, self.signal_shape = paths, (1, crop, crop)
        self._stored_as, self._key, self._cache_bytes = stored_as, key, cache_bytes
        self._open: dict[int, Volume] = {}
        self._peaks: dict[int, float] = {}
        self._shapes: list[tuple[int, ...]] = []
        self.is_full: list[bool] = []
        slices = []
        for file in range(len(paths)):
            volume = self._volume(file)
            self._shapes.append((*volume.layout.sizes("CHW"), volume.geometry.size[0]))
            self.is_full.append(volume.is_fully_sampled)
            slices.append([_Slice(file, frame) for frame in range(len(volume.frames))])
        self.has_clean = all(self.is_full)
        if len(slices) == len(slices[0]) == 1 and not self.has_clean:
            self._require_lines()
            # Its rows are independent problems, so some of them can be held out.
            slices = [[_Slice(0, 0, band)] for band in _BANDS]
            self.training, self.validation = slices
        else:
            self.training, self.validation = _held_apart(slices, held_out)
        self._alike: dict[tuple[int, ...], list[_Slice]] = defaultdict(list)
        for each in self.training:
            self._alike[self._shapes[each.file]].append(each)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_open": {}}  # a spawned worker opens the files itself

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        shape = self._shapes[self.training[random.integers(len(self.training))].file]
        alike, samples = self._alike[shape], []
        rows = min(self.signal_shape[1], shape[-1])
        for _ in range(count):
            # An empty slice pads some volumes. The first one that holds data is taken.
            drawn = (self._read(alike[index], rows, random) for index in _from_any(alike, random))
            if (sample := next(filter(None, drawn), None)) is None:
                raise ValueError(f"every training slice of {self.paths[alike[0].file]} is empty")
            samples.append(sample)
        return {name: torch.cat([sample[name] for sample in samples]) for name in samples[0]}

    def validation_batches(self, random: np.random.Generator) -> Iterator[Batch]:
        for each in self.validation:
            if sample := self._read(each, self._shapes[each.file][-1], random):
                del sample["slice"]  # Its mask is then the same under any data.simulate.
                yield sample

    def _read(self, which: _Slice, rows: int, random: np.random.Generator) -> Batch | None:
        """Return one sample with a random strip of ``rows``, or None if the slice is empty."""
        volume = self._volume(which.file)
        kspace, mask = volume.read(volume.frames[which.frame])
        mask = mask.all(1, keepdim=True)
        kspace = torch.where(mask, kspace, 0)
        require_finite(f"{volume.path}: slice {which.frame}", kspace)
        if not kspace.any():
            return None
        if which.file not in self._peaks:
            self._peaks[which.file] = volume.scan.peak or _zero_filled_peak(volume)
        images = to_images(kspace / self._peaks[which.file], volume.centred).to(torch.cfloat)
        height, visible = images.shape[2], volume.geometry.size[0]
        first, end = (round(share * visible) for share in which.band)
        rows = min(rows, end - first)
        top = (height - visible) // 2 + first + int(random.integers(end - first - rows + 1))
        return {
            "clean": images,
            "mask": mask if volume.centred else torch.fft.fftshift(mask, (2, 3)),
            "is_full": torch.tensor([self.is_full[which.file]]),
            "strip": torch.arange(top, top + rows)[None],
            "slice": torch.tensor([which[:2]]),
        }

    def _require_lines(self) -> None:
        mask = self._volume(0).read(self._volume(0).middle)[1].all(1)
        if (mask == mask[:, :1]).all():
            return
        cause = "its mask does not consist of whole lines"
        if (mask == mask[..., :1]).all():
            cause = "its lines lie along the axis W. Swap H and W in --axes or data.scans.axes"
        raise ValueError(
            "training needs at least two slices of k-space, or one whose measured lines lie along "
            f"the axis H, because a part is held out. {self.paths[0]} has one slice, and {cause}."
        )

    def _volume(self, file: int) -> Volume:
        """Return an open volume. The least recently used ones are closed to make room."""
        volume = self._open.pop(file, None)
        if volume is None:
            try:
                volume = Volume(self.paths[file], self._stored_as, self._key)
                require_unambiguous(volume, self._stored_as)
            except ValueError as error:
                names_a_flag = " --" in str(error)
                raise ValueError(f"{error}. {_IN_A_CONFIG}" if names_a_flag else error) from None
        room = self._cache_bytes - volume.memory
        while self._open and (
            len(self._open) >= _MAX_OPEN or sum(v.memory for v in self._open.values()) > room
        ):
            del self._open[next(iter(self._open))]
        self._open[file] = volume
        return volume


def scan_files(source: Path) -> list[Path]:
    """Return the k-space files that ``source`` names, or none if it holds mainly images."""
    if not source.is_dir():
        return [source] if source.suffix.lower() in SCANNER_SUFFIXES else []
    paths = list_scans(source)
    return paths if paths and len(paths) > len(list_images(source, recursive=True)) else []


def holds_only_scans(source: Path) -> bool:
    """Return True if ``source`` has files of fastMRI or BART, and no images."""
    has_scans = any(path.suffix.lower() in SCANNER_SUFFIXES for path in scan_files(source))
    return has_scans and not (source.is_dir() and list_images(source, recursive=True))


def require_unambiguous(volume: Volume, stored_as: ScanFormat) -> None:
    """Refuse a doubtful layout, since nobody looks at the images of training or scoring."""
    path, layout = volume.path, volume.layout
    is_stated = stored_as.axes or volume.scan.convention or path.suffix.lower() in HDF5_SUFFIXES
    if layout.axes == "SHW" and layout.shape[0] > 1 and not is_stated:
        raise ValueError(
            f"{path} has shape {layout.shape}, and its first axis may hold slices or coils: give "
            "--axes SHW or --axes CHW"
        )
    if not volume.sample.any():
        raise ValueError(f"{path}: every entry is zero, so nothing is known")
    if not stored_as.coil_images and (other := other_content(volume.sample)):
        raise ValueError(f"{path} {other}")
    if wrong := miscentred_axes(volume.sample, volume.centred):
        remedy = f"{'leave out' if volume.centred else 'add'} --centred"
        raise ValueError(
            f"{path} does not have frequency zero where it is expected along "
            f"{' and '.join(wrong)}: {remedy if wrong == 'HW' else 'shift that axis'}"
        )


def _held_apart(
    volumes: list[list[_Slice]], held_out: int | None
) -> tuple[list[_Slice], list[_Slice]]:
    """Return the training slices, and a few evenly spaced slices of the held-out volumes."""
    if len(volumes) == 1:
        volumes = [[each] for each in volumes[0]]
    if len(volumes) == 1:
        raise ValueError("training needs at least two slices of k-space: one is held out")
    training, validation = split(range(len(volumes)), held_out, VALIDATION_IMAGES)
    chosen = []
    for slices in (volumes[index] for index in validation):
        count = min(max(VALIDATION_IMAGES // len(validation), 1), len(slices))
        chosen += [slices[(2 * n + 1) * len(slices) // (2 * count)] for n in range(count)]
    return [each for index in training for each in volumes[index]], chosen


def _from_any(items: Sequence[object], random: np.random.Generator) -> Iterator[int]:
    """Yield a random index and then, only if more are asked for, all of them in a random order."""
    yield int(random.integers(len(items)))
    yield from random.permutation(len(items))


def _zero_filled_peak(volume: Volume) -> float:
    kspace, mask = volume.read(volume.middle)
    images = to_images(torch.where(mask, kspace, 0).to(torch.cdouble).nan_to_num(0, 0, 0), False)
    return float(torch.linalg.vector_norm(images, dim=1).max()) or 1.0
