"""A k-space file as a series of 2-D frames, whatever its format, its axes and its centring."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deepadmm.imaging.kspace import miscentred_axes, to_images, to_kspace
from deepadmm.io.errors import naming
from deepadmm.io.kspace.files import read_scan
from deepadmm.io.kspace.ismrmrd import Geometry
from deepadmm.io.kspace.layout import Layout, checked_axes
from deepadmm.measurements import Fourier

Frame = tuple[int, ...]
# Below this fraction of the peak, a line is padding. Noise is far larger.
_NEGLIGIBLE = 1e-6
# Fully sampled k-space has fewer gaps than this. A few measured entries may happen to be zero.
_MAX_GAPS = 0.05


@dataclass
class ScanFormat:
    """How files store their k-space. fastMRI's files and BART's need none of these.

    Args:
        axes: The order of the axes, such as HWC: S for slices, T for time, C for coils, H for rows,
            W for columns, and D for the readout of 3-D k-space.
        centred: Whether k-space is fftshift(fft2(ifftshift(image))), and not fft2(image).
        coil_images: Whether the files hold each coil's complex image in place of its k-space.
    """

    axes: str | None = None
    centred: bool = False
    coil_images: bool = False

    def __post_init__(self) -> None:
        self.axes = None if self.axes is None else checked_axes(self.axes)


class Volume:
    """A k-space file. Opening it reads its header and one coil of one frame.

    ``mask`` replaces the file's mask. With ``has_coils``, three axes are (coils, H, W) by default.

    Attributes:
        layout: The meaning of each axis. The readout of 3-D k-space has become slices.
        frames: The index of each 2-D image, along the slice and time axes.
        centred: Whether ``read`` returns centred k-space.
        geometry: The size of the cropped image, and of its voxels.
        acquired: (W,), false at the lines that the header declares as padding.
        band: (W,), false at the padding that lies beyond the scan's resolution. The rest of the
            padding is the unmeasured side of a partial Fourier scan.
        sample: One coil (1, 1, H, W) of the frame ``middle``, the most central one with any data.
    """

    def __init__(
        self,
        path: Path,
        stored_as: ScanFormat,
        key: str | None = None,
        *,
        mask: Tensor | None = None,
        has_coils: bool = False,
    ) -> None:
        self.path, self.scan, self._holds_images = path, read_scan(path, key), stored_as.coil_images
        scan, axes = self.scan, stored_as.axes or "".join(self.scan.dimensions) or None
        with naming(path):
            if scan.dimensions and "H" not in str(axes):
                raise ValueError("it has fewer than two spatial dimensions, so it holds no image")
            layout = Layout.of(scan.shape, axes, has_coils)
            self.layout = layout._replace(axes=layout.axes.replace("D", "S"))
            self.masks = None
            if mask is not None:
                self.masks = self.spread_mask("--mask", mask)
            elif scan.mask is not None:
                self.masks = self.spread_mask("its mask", torch.tensor(scan.mask))
        self.frames = self.layout.frames()
        self.middle, self.sample = self._first_sample()
        self.centred = stored_as.centred or stored_as.coil_images
        if scan.convention and not self.centred:  # a rewritten file may have lost its centring
            self.centred = not self.sample.any() or miscentred_axes(self.sample, True) != "HW"
        self.is_3d = "D" in layout.axes
        if self.is_3d and not self._holds_images:
            self._transform_readout()
            self.middle, self.sample = self._first_sample()
        self.geometry = self._geometry()
        self.acquired, self.band = self._padding()

    def read(self, frame: Frame) -> tuple[Tensor, Tensor]:
        """Return a frame's k-space (1, coils, H, W) and its mask, which broadcasts to it."""
        kspace = self._read(frame, slice(None))
        return kspace, self._mask(frame, kspace)

    @property
    def is_fully_sampled(self) -> bool:
        """True if the measured entries have no gaps. They may be surrounded by zeros."""
        known = self._mask(self.middle, self.sample)[0, 0] & (self.sample[0, 0] != 0)
        known = known if self.centred else torch.fft.fftshift(known)
        return not (_has_gaps(known, 0) or _has_gaps(known, 1))

    @property
    def memory(self) -> int:
        """The bytes of k-space that are held in memory."""
        values = self.scan.values
        is_loaded = isinstance(values, np.ndarray) and not isinstance(values, np.memmap)
        return int(values.nbytes) if is_loaded else 0

    def spread_mask(self, name: str, mask: Tensor) -> Tensor:
        """Check a mask, and broadcast it to (*frames, coils, H, W). Errors call it ``name``."""
        return self.layout.spread(name, Fourier(mask).mask, is_mask=True)

    def cropped(self, images: Tensor) -> Tensor:
        """Crop images (..., H, W) to the header's field of view."""
        return centre_crop(images, self.geometry.size)

    def _read(self, frame: Frame, coils: slice) -> Tensor:
        values = self.layout.read(self.scan, frame, coils)
        return to_kspace(values) if self._holds_images else values

    def _mask(self, frame: Frame, kspace: Tensor) -> Tensor:
        mask = (kspace != 0).any(1, keepdim=True) if self.masks is None else self.masks[frame][None]
        return mask & self.acquired

    def _first_sample(self) -> tuple[Frame, Tensor]:
        half = len(self.frames) // 2
        frames = self.frames[half:] + self.frames[:half][::-1]
        for coil in range(self.layout.sizes("C")[0]):  # the first coil may be dead
            for frame in frames:
                if (sample := self._read(frame, slice(coil, coil + 1)).nan_to_num(0, 0, 0)).any():
                    return frame, sample
        return frames[0], sample

    def _transform_readout(self) -> None:
        """Take the inverse FFT along the readout, which leaves independent 2-D problems."""
        axes, axis = self.layout.axes, self.layout.axes.index("S")
        values = torch.from_numpy(self.scan.read((slice(None),) * len(axes)))
        known = (values != 0).any(axes.index("C"), keepdim=True) if "C" in axes else values != 0
        if _has_gaps(known if self.centred else torch.fft.fftshift(known, axis), axis):
            raise ValueError(
                f"{self.path}: 3-D k-space must be fully sampled along its readout, and this has "
                f"gaps along axis {axis}. Mark the readout as D in --axes"
            )
        # One plane at a time, so that no second copy of the volume is needed.
        for plane in values.movedim(axis, -1):
            plane.copy_(to_images(plane, self.centred, axes=[-1]))
        self.scan = self.scan._replace(values=values.numpy())

    def _geometry(self) -> Geometry:
        size, header = self.layout.sizes("HW"), self.scan.header
        if header is None or not self.centred or self.is_3d:
            return Geometry(size)
        if (geometry := header.geometry(size)) is None:
            warnings.warn(
                f"{self.path} has k-space of {size[0]}×{size[1]}, but its header says "
                f"{header.encoded[0].count}×{header.encoded[1].count}, so its images are not "
                "cropped. Check --axes",
                stacklevel=1,
            )
        return geometry or Geometry(size)

    def _padding(self) -> tuple[Tensor, Tensor]:
        """Return ``acquired`` and ``band``. Lines that hold data are never taken for padding."""
        header, (width,) = self.scan.header, self.layout.sizes("W")
        fits = header is not None and self.centred and header.encoded[1].count == width
        columns, places = header.columns() if header and fits else None, torch.arange(width)
        if columns:
            acquired = (places >= columns.start) & (places < columns.stop)
            peaks = self.sample[0, 0].abs().amax(0)
            if not (peaks[~acquired] > _NEGLIGIBLE * peaks.max()).any():
                mirrored = 2 * (width // 2) - places
                return acquired, acquired | ((mirrored > columns.start) & (mirrored < columns[-1]))
        return places >= 0, places >= 0


def centre_crop(images: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return the central part (..., *size). As in fastMRI, an odd excess is cut at the end."""
    (top, height), (left, width) = (
        (max(n - kept, 0) // 2, kept) for n, kept in zip(images.shape[-2:], size, strict=True)
    )
    return images[..., top : top + height, left : left + width]


def _has_gaps(known: Tensor, axis: int) -> bool:
    """Return True if many unknown entries lie between known ones along ``axis``."""
    after_first = known.cummax(axis).values
    before_last = known.flip(axis).cummax(axis).values.flip(axis)
    return bool((after_first & before_last & ~known).sum() > _MAX_GAPS * known.sum())
