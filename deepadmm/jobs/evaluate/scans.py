"""Scoring k-space files with the metrics of the fastMRI benchmark (Zbontar et al., 2018).

Each volume gets one NMSE, PSNR and SSIM, on magnitudes, with its own maximum as the data range.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from deepadmm.data.degradations.scans import LineMask, needing_centre
from deepadmm.data.sources.scans import require_unambiguous
from deepadmm.imaging.kspace import to_images
from deepadmm.io.errors import naming
from deepadmm.io.kspace import Volume
from deepadmm.io.kspace.files import read_reference
from deepadmm.io.kspace.volume import centre_crop
from deepadmm.jobs.restore.kspace import ScanRestorer

_METRICS, _SSIM_WINDOW = ("nmse", "psnr", "ssim"), 7


@dataclass
class ScanScorer:
    """Reconstructs each volume as ``restore`` would, and scores it beside zero-filling.

    A fully sampled volume gets the restorer's mask, or else one draw of one of ``masks``. An
    undersampled volume keeps its own. ``targets`` is a folder with the truth under the same names.
    """

    restorer: ScanRestorer
    masks: Sequence[LineMask]
    targets: Path | None
    seed: int
    _drawn: set[LineMask] = field(default_factory=set)

    @property
    def conditions(self) -> dict[str, Any] | None:
        """The settings of the masks that have been drawn so far, if there are any."""
        if not (masks := [mask for mask in self.masks if mask in self._drawn]):
            return None
        names = "acceleration", "centre_fraction"
        listed = {n: " or ".join(f"{getattr(mask, n):.3g}" for mask in masks) for n in names}
        return {"lines": masks[0].kind, **listed}

    def __call__(self, path: Path) -> dict[str, float]:
        volume = self._open(path)
        truth, masks = self._truth(volume), self._masks(volume)
        images, rates = [], []
        for index, frame in enumerate(volume.frames):
            kspace, mask = volume.read(frame)
            mask = mask & masks[frame]
            with naming(f"{path}: slice {index}"), needing_centre("--centre-fraction"):
                restored = self.restorer.restore_slice(volume, kspace, mask)
            zero_filled = _root_sum_of_squares(torch.where(mask, kspace, 0), volume)
            pair = torch.stack([zero_filled, restored.image.abs()])
            images.append(centre_crop(pair, truth.shape[1:]).clone())
            rates.append(restored.rate)
        before, after = (volume_scores(truth.numpy(), x.numpy()) for x in torch.stack(images, 1))
        inputs = {f"input_{name}": score for name, score in before.items()}
        return {"slices": len(images), "sampled": float(np.mean(rates)), **inputs, **after}

    def _open(self, path: Path) -> Volume:
        volume = Volume(path, self.restorer.stored_as, self.restorer.key)
        require_unambiguous(volume, self.restorer.stored_as)
        return volume

    def _masks(self, volume: Volume) -> Tensor:
        """Return the entries to keep, as (*frames, coils, H, W)."""
        if (mask := self.restorer.mask_for(volume.path)) is not None:
            with naming(volume.path):
                return volume.spread_mask("--mask", mask)
        (width,) = volume.layout.sizes("W")
        lines = torch.ones(width, dtype=torch.bool)
        if volume.is_fully_sampled:
            # The name is the seed, so that a volume's mask does not depend on the other files.
            random = np.random.default_rng([self.seed, zlib.crc32(bytes(Path(volume.path.name)))])
            self._drawn.add(chosen := self.masks[int(random.integers(len(self.masks)))])
            lines = chosen.draw(width, random)
        lines = lines if volume.centred else torch.fft.ifftshift(lines)
        return lines.expand(volume.layout.sizes(volume.layout.frame_axes + "CHW"))

    def _truth(self, volume: Volume) -> Tensor:
        """Return the stored reference, or else the root sum of squares: (frames, H, W)."""
        path = volume.path if self.targets is None else self.targets
        path = path / volume.path.name if path.is_dir() else path
        coils, *size = volume.layout.sizes("CHW")
        if (stored := read_reference(path, coils)) is not None:
            truth = torch.from_numpy(stored).reshape(-1, *np.atleast_2d(stored).shape[-2:])
            truth = centre_crop(truth, (truth.shape[2],) * 2)  # the benchmark scores a square
        elif (full := volume if path == volume.path else self._open(path)).is_fully_sampled:
            parts = (full.read(frame)[0] for frame in full.frames)
            truth = torch.stack([full.cropped(_root_sum_of_squares(k, full)) for k in parts])
        else:
            raise ValueError(
                f"{path} is undersampled and has no reconstruction_rss, so there is no truth to "
                "score against. Give fully sampled files, or name their folder with --targets"
            )
        if len(truth) != len(volume.frames) or any(np.greater(truth.shape[1:], size)):
            raise ValueError(
                f"{path}: the truth has shape {tuple(truth.shape)}, which does not fit the images "
                f"of {volume.path.name}, of shape {(len(volume.frames), *size)}"
            )
        if min(truth.shape[1:]) < _SSIM_WINDOW or not 0 < truth.max() < torch.inf:
            raise ValueError(f"{path}: the truth is blank, not finite, or too small for the SSIM")
        return truth


def volume_scores(truth: np.ndarray, images: np.ndarray) -> dict[str, float]:
    """Return fastMRI's metrics for magnitudes (slices, H, W).

    The NMSE and the PSNR are over the whole volume. The SSIM is the mean over the slices, with
    scikit-image's default window, which is 7×7 and uniform.
    """
    peak = float(truth.max())
    truth, images = truth.astype(float) / peak, images.astype(float) / peak
    error = np.square(images - truth).mean()
    ssims = [structural_similarity(*pair, data_range=1) for pair in zip(truth, images, strict=True)]
    with np.errstate(divide="ignore"):
        scores = error / np.square(truth).mean(), -10 * np.log10(error), np.mean(ssims)
    return dict(zip(_METRICS, map(float, scores), strict=True))


def summary(table: pd.DataFrame) -> str:
    """Give the means over the volumes."""

    def scores(prefix: str) -> str:
        means = (table[prefix + name].mean() for name in _METRICS)
        return "NMSE {:.4g}, PSNR {:.2f} dB, SSIM {:.4f}".format(*means)

    count = f"{len(table)} volume{'s' * (len(table) > 1)}"
    sampled = f"from {table['sampled'].mean():.0%} of k-space"
    return f"{count} {sampled}: {scores('')}\nZero-filling: {scores('input_')}"


def _root_sum_of_squares(kspace: Tensor, volume: Volume) -> Tensor:
    """Return the image (H, W), in double precision, whose squares cannot underflow."""
    images = to_images(kspace[0].to(torch.cdouble), volume.centred)
    return torch.linalg.vector_norm(images, dim=0)
