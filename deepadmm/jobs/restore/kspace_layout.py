"""The meaning of each axis of stored k-space, and checks that the data matches the flags.

A mismatch gives wrong images. Each warning is returned as the rest of a sentence that begins with
the file's name.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.kspace import looks_swapped, miscentred_axes
from deepadmm.io.kspace import Scan
from deepadmm.measurements import Fourier

# A reader maps a frame's index to its k-space (1, coils, H, W) and its mask.
Reader = Callable[[tuple[int, ...]], tuple[Tensor, Tensor]]

_LETTERS = "S for slices, T for time, C for coils, H for rows and W for columns"
# Images are at least this wide, so a shorter last axis holds slices or coils.
_MIN_IMAGE_SIDE = 16
# Scanners pad k-space with zeros, but by less than this fraction.
_MAX_ZEROS = 0.4
_MIN_KEPT_ENERGY = 0.5
# The strongest tenth of an axis holds about 0.2 of the energy for slices, and 0.9 for frequencies.
_CONCENTRATED = 0.6
_PATCH, _MAX_COMPARED = 8, 8
# Whole coil images differ by more than the first value. The second bounds the ratio of their local
# difference to that. The ratio was 0.3 to 0.6 on two real scans, and over 5 between slices.
_MIN_DIFFERENCE, _MAX_LOCAL_RATIO = 0.005, 0.9
_MAX_UNEXPLAINED = 0.15
_ORDINALS = "first", "second", "third", "fourth", "fifth"


def checked_axes(given: str) -> str:
    """Check the value of ``--axes``, and return it in capitals."""
    axes = given.upper()
    if len(set(axes)) != len(axes) or not set("HW") <= set(axes) <= set("STCHW"):
        raise ValueError(
            f"--axes {given} must name each axis once, and include H and W: use {_LETTERS}"
        )
    return axes


class Layout(NamedTuple):
    """``axes`` has a letter for each axis of the stored ``shape``. A frame is one image's data."""

    axes: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], axes: str | None, has_coils: bool) -> "Layout":
        """Without ``axes``, three axes are (slices, H, W), or (coils, H, W) if ``has_coils``."""
        if axes is not None:
            if len(axes) != len(shape):
                raise ValueError(
                    f"--axes {axes} names {len(axes)} axes, and the complex k-space has shape "
                    f"{shape}"
                )
            return cls(axes, shape)
        if not 2 <= len(shape) <= 4:
            raise ValueError(
                "k-space is (H, W), (slices, H, W) or (slices, coils, H, W), and this has shape "
                f"{shape}. Name any other order with --axes: {_LETTERS}"
            )
        if shape[-1] < _MIN_IMAGE_SIDE <= max(shape[:-2], default=0):
            likely = "HWC" if len(shape) == 3 else "SHWC" if shape[0] < shape[2] else "HWSC"
            raise ValueError(
                f"k-space has shape {shape}, and the image's two axes must be the last unless "
                f"--axes gives the order, as in --axes {likely}: {_LETTERS}"
            )
        return cls("SHW" if len(shape) == 3 and not has_coils else "SCHW"[-len(shape) :], shape)

    @property
    def frame_axes(self) -> str:
        """The slice and time axes, in their stored order."""
        return "".join(axis for axis in self.axes if axis in "ST")

    def sizes(self, axes: str) -> tuple[int, ...]:
        """Return the sizes of ``axes``. An axis that is not stored has size 1."""
        stored = dict(zip(self.axes, self.shape, strict=True))
        return tuple(stored.get(axis, 1) for axis in axes)

    def frames(self) -> list[tuple[int, ...]]:
        """Return each frame's index along ``frame_axes``."""
        return list(np.ndindex(self.sizes(self.frame_axes)))

    def read(self, scan: Scan, frame: tuple[int, ...]) -> Tensor:
        """Read one frame, as (1, coils, H, W)."""
        indices = dict(zip(self.frame_axes, frame, strict=True))
        part = scan.read(tuple(indices.get(axis, slice(None)) for axis in self.axes))
        remaining = "".join(axis for axis in self.axes if axis not in indices)
        return _arranged(torch.from_numpy(part), remaining, "CHW")[None].contiguous()

    def spread(self, name: str, values: Tensor, *, is_mask: bool) -> Tensor:
        """Broadcast a mask or sensitivities to (*frames, coils, H, W).

        Their axes are in the k-space's order or, if that does not fit, in the default order. An
        axis along which they are constant may be left out, or have size 1.
        """
        given, order = tuple(values.shape), self.frame_axes + "CHW"
        while values.ndim > len(self.axes) and len(values) == 1:
            values = values[0]
        sizes, matches = self.sizes(order), []
        for axes in (a for each in (self.axes, order) for a in _candidate_axes(each, values.ndim)):
            arranged = _arranged(values, axes, order)
            fits = all(n in (1, m) for n, m in zip(arranged.shape, sizes, strict=True))
            if fits and (is_mask or arranged.shape[-3:] == sizes[-3:]):
                matches.append(arranged)
        if not matches:
            raise ValueError(
                f"{name} has shape {given}, which does not fit k-space of shape {self.shape} "
                f"that is read as --axes {self.axes}"
            )
        # All coils share a mask, so an axis that could be slices or coils is taken for slices.
        return min(matches, key=lambda each: each.shape[-3]).expand(sizes)


def _candidate_axes(axes: str, count: int) -> Iterator[str]:
    """Yield each choice of ``count`` of ``axes``, later axes first. One axis is a row of lines."""
    image = "".join(axis for axis in axes if axis in "HW")
    if count < 2:
        yield image[2 - count :]
    for chosen in combinations(axes[::-1], count):
        if set(image) <= set(chosen):
            yield "".join(chosen[::-1])


def _arranged(values: Tensor, axes: str, order: str) -> Tensor:
    """Permute ``values`` from ``axes`` to ``order``. A missing axis gets size 1."""
    axes += "".join(axis for axis in order if axis not in axes)
    values = values.reshape(*values.shape, *[1] * (len(axes) - values.ndim))
    return values.permute([axes.index(axis) for axis in order])


def miscentred_scan_axes(read: Reader, layout: Layout, centred: bool) -> str:
    """Return the axes, out of "HW", along which most frames clearly contradict ``centred``."""
    votes: Counter[str] = Counter()
    for kspace, _ in map(read, layout.frames()):
        if (moduli := _magnitudes(kspace)).any():
            wrong = miscentred_axes(moduli, centred)
            votes[wrong] += bool(wrong) or miscentred_axes(moduli, not centred) == "HW"
    return max(["", *votes], key=votes.__getitem__)


def centring_warning(axes: str, centred: bool) -> str:
    if len(axes) == 1:
        return (
            "is centred along only one of its two axes, which would give wrong images: apply "
            f"{'fftshift' if centred else 'ifftshift'} along {axes}"
        )
    lies, remedy = ("corners", "leave out") if centred else ("middle", "add")
    return f"has its energy in the {lies}, which would give wrong images: {remedy} --centred"


def layout_warnings(read: Reader, layout: Layout) -> list[str]:
    """Check the mask, and check that only H and W hold frequencies."""
    mismatches, norms, within = [], [], {axis: torch.zeros(()) for axis in "CHW"}
    for kspace, mask in map(read, layout.frames()):
        moduli = _magnitudes(kspace)
        norms.append((peak := moduli.max()).clone())
        if peak:
            moduli = moduli / peak
            mismatches.append(_mask_mismatches(moduli, mask.expand(moduli.shape)))
            norms[-1] *= moduli.norm()
            within = {
                axis: within[axis] + _energy_along(moduli[0], i) for i, axis in enumerate("CHW")
            }
    if not mismatches:
        return []
    found = []
    if 2 * sum(mismatches) > len(mismatches):
        found.append(
            "does not match its mask. The mask must be true where k-space is measured, and must "
            "be centred as the k-space is"
        )
    frames = (torch.stack(norms) / max(norms)).reshape(layout.sizes(layout.frame_axes))
    energies = {axis: _energy_along(frames, i) for i, axis in enumerate(layout.frame_axes)}
    # Compressed coils also concentrate their energy, so C is tested only if H or W does not.
    if not (_is_concentrated(within["H"]) and _is_concentrated(within["W"])):
        energies["C"] = within["C"]
    if axis := next((axis for axis, energy in energies.items() if _is_concentrated(energy)), None):
        found.append(
            f"seems to have frequencies along its {_ORDINALS[layout.axes.index(axis)]} axis, which "
            f"is read as {axis} in --axes {layout.axes}. Give the true order with --axes "
            f"({_LETTERS}). For 3-D k-space, first take the inverse FFT along the slices"
        )
    return found


def coil_axis_warnings(read: Reader, layout: Layout, centred: bool) -> list[str]:
    """Check whether the first axis holds coils, although it is read as slices by default."""
    if layout.frame_axes != "S":
        return []
    frames = [read(frame)[0] for frame in layout.frames()[:_MAX_COMPARED]]
    if not _look_like_coils([kspace[0, 0] for kspace in frames], centred):
        return []
    if _look_like_coils(frames[0][0, :_MAX_COMPARED].unbind(), centred):
        return []
    likely = "CHW" if len(layout.axes) == 3 else "CSHW"
    return [
        f"seems to have {layout.shape[0]} coils along its first axis, which is read as slices. "
        f"Give --axes {likely} if they are coils, or --axes {layout.axes} if they are slices"
    ]


def result_warnings(images: Tensor, unexplained: float) -> list[str]:
    """Check ``images`` (frames, H, W). ``unexplained`` is a fraction of the measured energy."""
    found = []
    if unexplained > _MAX_UNEXPLAINED:
        found.append(
            f"has {unexplained:.0%} of its energy where the coils' sensitivities cannot explain "
            "it. Unless that is noise, they do not match the data: check --axes and --centred, "
            "and that the sensitivities are neither transposed, conjugated nor shifted"
        )
    if looks_swapped(images.abs().mean(0)):
        found.append(
            "seems to give an image with its quadrants swapped, as when k-space is shifted and "
            "the image is not. If so, apply ifftshift to the result's last two axes if the "
            "k-space is centred, and otherwise fftshift"
        )
    return found


def _magnitudes(kspace: Tensor) -> Tensor:
    return kspace.abs().double().nan_to_num(0, 0)


def _energy_along(moduli: Tensor, axis: int) -> Tensor:
    return moduli.square().movedim(axis, 0).reshape(moduli.shape[axis], -1).sum(1)


def _mask_mismatches(moduli: Tensor, mask: Tensor) -> bool:
    """Return True if the mask drops most of the energy, or drops data and keeps many zeros."""
    kept, dropped = moduli[mask], moduli[~mask]
    if not len(kept):
        return False
    keeps_zeros = dropped.any() and (kept == 0).double().mean() > _MAX_ZEROS
    return bool(keeps_zeros or kept.square().sum() < _MIN_KEPT_ENERGY * moduli.square().sum())


def _is_concentrated(energies: Tensor) -> bool:
    if len(energies) < _MIN_IMAGE_SIDE:
        return False
    # Zeros at the ends do not count, or a volume padded with empty slices would pass.
    tenth = round(len(np.trim_zeros(energies.numpy())) / 10)
    return bool(energies.topk(tenth).values.sum() > _CONCENTRATED * energies.sum())


def _look_like_coils(spectra: Sequence[Tensor], centred: bool) -> bool:
    """Return True if these spectra (H, W) seem to show one image under different smooth gains."""
    if len(spectra) < 2 or min(spectra[0].shape) < _MIN_IMAGE_SIDE:
        return False
    kspace = torch.stack(list(spectra))[None].to(torch.cdouble).nan_to_num(0, 0, 0)
    images = Fourier(torch.tensor(True), centred=centred).adjoint(kspace / kspace.abs().amax())[0]
    patches = F.unfold(images[:, None], _PATCH, stride=_PATCH)
    whole = _difference(images.flatten(1)[..., None])
    local = _difference(patches - patches.mean(1, keepdim=True))
    return whole > _MIN_DIFFERENCE and local < _MAX_LOCAL_RATIO * whole


def _difference(parts: Tensor) -> float:
    """Return 1 − the correlation of adjacent images in (images, entries, parts), ignoring gains."""
    products = torch.linalg.vecdot(parts[:-1], parts[1:], dim=1).abs().sum(1)
    norms = torch.linalg.vector_norm(parts, dim=1)
    return float(1 - (products / (norms[:-1] * norms[1:]).sum(1)).nanmedian())
