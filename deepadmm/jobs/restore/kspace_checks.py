"""Checks that k-space matches the flags that describe it.

A mismatch gives wrong images. Each warning is returned as the rest of a sentence that begins with
the file's name.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.kspace import looks_like_images, looks_swapped, miscentred_axes
from deepadmm.io.kspace import Volume
from deepadmm.io.kspace.ismrmrd import NON_CARTESIAN
from deepadmm.io.kspace.layout import LETTERS, MIN_IMAGE_SIDE, Layout
from deepadmm.measurements import Fourier

# A reader maps a frame's index to its k-space (1, coils, H, W) and its mask.
Reader = Callable[[tuple[int, ...]], tuple[Tensor, Tensor]]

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
# Every spoke crosses frequency zero. Most Cartesian lines stay below a hundredth of the peak.
_MIN_SPOKE_PEAK = 0.6
_ORDINALS = "first", "second", "third", "fourth", "fifth"


def content_warnings(volume: Volume, coils: Tensor | None) -> list[str]:
    """Check that the file holds Cartesian k-space. Raise if that would spoil estimated coils."""
    if _is_concentrated(_energy_along(_magnitudes(volume.read(volume.middle)[0]), 1)):
        return []  # the axes may be in another order, which has its own warning
    if looks_like_images(volume.sample):
        found = "seems to hold images, and not k-space. If they are the coils' images, add "
        found += "--coil-images, and give a --mask to undersample their k-space"
    elif _looks_like_spokes(volume.sample[0, 0]):
        found = f"seems to hold spokes or spiral arms, since every line has a peak. {NON_CARTESIAN}"
    else:
        return []
    if coils is None and volume.layout.sizes("C")[0] > 1:
        raise ValueError(f"{volume.path} {found}")
    return [found]


def input_warnings(volume: Volume, *, check_coil_axis: bool) -> list[str]:
    """Check the centring, the mask and the axes."""
    read, layout, centred = volume.read, volume.layout, volume.centred
    wrong = _miscentred_scan_axes(read, layout, centred)
    found = [centring_warning(wrong, centred)] * bool(wrong) + _layout_warnings(read, layout)
    return found or (_coil_axis_warnings(read, layout, centred) if check_coil_axis else [])


def _miscentred_scan_axes(read: Reader, layout: Layout, centred: bool) -> str:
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


def _layout_warnings(read: Reader, layout: Layout) -> list[str]:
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
            f"({LETTERS}). For 3-D k-space, mark its readout as D"
        )
    return found


def _coil_axis_warnings(read: Reader, layout: Layout, centred: bool) -> list[str]:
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
    if len(energies) < MIN_IMAGE_SIDE:
        return False
    # Zeros at the ends do not count, or a volume padded with empty slices would pass.
    tenth = round(len(np.trim_zeros(energies.numpy())) / 10)
    return bool(energies.topk(tenth).values.sum() > _CONCENTRATED * energies.sum())


def _looks_like_spokes(kspace: Tensor) -> bool:
    """Return True if every row, or every column, of (H, W) has about the same peak at one place."""
    moduli = _magnitudes(kspace)
    if min(moduli.shape) < MIN_IMAGE_SIDE or not moduli.any():
        return False
    moduli = moduli / moduli.max()
    return any(
        each.amax(1).min() > _MIN_SPOKE_PEAK and _is_concentrated(_energy_along(each, 1))
        for each in (moduli, moduli.T)
    )


def _look_like_coils(spectra: Sequence[Tensor], centred: bool) -> bool:
    """Return True if these spectra (H, W) seem to show one image under different smooth gains."""
    if len(spectra) < 2 or min(spectra[0].shape) < MIN_IMAGE_SIDE:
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
