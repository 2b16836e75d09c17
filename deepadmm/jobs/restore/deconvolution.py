"""Deconvolution of a file under photon noise, one channel and time point at a time."""

import dataclasses
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from deepadmm.imaging.deconvolution.psf import Psf
from deepadmm.imaging.deconvolution.volume import deconvolve_into, require_fit, volume_noise
from deepadmm.imaging.noise.photon import PhotonNoise, UnknownNoiseError
from deepadmm.io.atomic import check_output
from deepadmm.io.errors import naming
from deepadmm.io.images import FORMATS, check_writable, read_image, write_image
from deepadmm.io.images.stacks import is_stack
from deepadmm.io.images.volumes import open_series, scratch_array, with_slices, write_series
from deepadmm.jobs.restore.photons import PhotonFlags
from deepadmm.jobs.restore.psf_files import warn_of_other_voxels
from deepadmm.jobs.restore.report import photon_parameters
from deepadmm.utils.checks import usable_device


class Deconvolver:
    """Deconvolve files with the PSF of each channel, or one for all, which came from ``blur``.

    A PSF of depth 1 deconvolves each plane alone. The output is a float32 TIFF file in the input's
    units, because the peaks become many times higher than the input's type could hold.
    """

    as_float = True

    def __init__(
        self,
        psfs: list[Psf],
        blur: str,
        photons: PhotonFlags,
        *,
        axes: str | None = None,
        strength: float = 1.0,
        device: str = "cpu",
    ) -> None:
        self.psfs, self.blur, self.photons, self.axes = psfs, blur, photons, axes
        self.strength, self.device = strength, usable_device("--device", device)
        self.is_planar = psfs[0].shape[0] == 1

    def restore(self, source: Path, target: Path, *, force: bool = False) -> str:
        """Write ``target``, and return a line that says what was done."""
        check_output(target, inputs=[source], force=force)
        if not (is_scientific := is_stack(source)) and not self.is_planar:
            raise ValueError(
                f"{self.blur} is a 3-D PSF, which needs a TIFF stack. {source} is one image, so "
                "its kernel must be a real matrix"
            )
        if FORMATS.get(target.suffix.lower()) is not FORMATS[".tif"]:
            raise ValueError(f"{target}: a deconvolved image has float samples; write .tif")
        noises = (self._restore_stack if is_scientific else self._restore_image)(source, target)
        kind = "plane" if self.is_planar else "volume"
        text = f"{len(noises)} {kind}s " * (len(noises) > 1) + "deconvolved"
        text += " in 3-D" * (not self.is_planar) + photon_parameters(noises, self.photons)
        return text + f", at strength {self.strength:g}" * (self.strength != 1)

    def _restore_stack(self, source: Path, target: Path) -> list[PhotonNoise]:
        # The system's folder for temporary files may be small, or held in memory.
        folder = next(parent for parent in target.absolute().parents if parent.is_dir())
        with open_series(source, folder) as arrays:
            if self.is_planar:  # With no axis named Z, each plane is a volume.
                named = [each._replace(axes=each.axes.replace("Z", "Q")) for each in arrays]
            else:
                warn_of_other_voxels(Path(self.blur), source)
                named = [with_slices(each, source, self.axes) for each in arrays]
            with naming(source):
                volumes = [volume for each in named for volume in each.volumes()]
                noises = self._deconvolve(volumes, [each.channels for each in named], folder)
            write_series(source, target, arrays)
        return noises

    def _restore_image(self, source: Path, target: Path) -> list[PhotonNoise]:
        image = read_image(source, any_units=True)
        image = dataclasses.replace(image, pixels=image.white * image.pixels, depth="float32")
        check_writable(target, image)
        with naming(source):
            volumes = list(enumerate(image.pixels[:, None]))
            noises = self._deconvolve(volumes, [len(volumes)], None)
        write_image(target, image)
        return noises

    def _deconvolve(
        self, volumes: list[tuple[int, np.ndarray]], channels: Iterable[int], folder: Path | None
    ) -> list[PhotonNoise]:
        """Replace the values of each (channel, volume). Every check comes before the slow part."""
        if len(self.psfs) > 1 and (others := set(channels) - {len(self.psfs)}):
            raise ValueError(
                f"the PSF has {len(self.psfs)} channels, but the stack has {others.pop()}"
            )
        for _, volume in volumes:
            require_fit(self.psfs[0].shape, volume.shape)
        noises = [self._noise(volume) for _, volume in volumes]
        if not any(noises):
            raise UnknownNoiseError(
                "it is too small or too uniform to estimate its noise: give --gain"
            )
        if None in noises:
            warnings.warn(
                f"{noises.count(None)} of {len(noises)} volumes are too uniform to estimate their "
                "noise, and were left as they are. To deconvolve them too, give --gain",
                stacklevel=1,
            )
        for (channel, volume), noise in zip(volumes, noises, strict=True):
            if noise is None:
                continue
            with ExitStack() as scratch:
                result = scratch_array(volume.shape, scratch, folder)
                deconvolve_into(
                    torch.from_numpy(result),
                    torch.from_numpy(volume),
                    self.psfs[channel % len(self.psfs)],
                    noise,
                    strength=self.strength,
                    device=self.device,
                    progress=True,
                )
                volume[...] = result
        return [noise for noise in noises if noise is not None]

    def _noise(self, volume: np.ndarray) -> PhotonNoise | None:
        try:
            return volume_noise(torch.from_numpy(volume), *self.photons)
        except UnknownNoiseError:
            return None
