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

from deepadmm.imaging.kspace import looks_swapped, miscentred_axes
from deepadmm.io.kspace import ScanFormat, Volume
from deepadmm.io.kspace.content import other_content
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
_ORDINALS = "first", "second", "third", "fourth", "fifth"


def input_warnings(volume: Volume, stored_as: ScanFormat, *, has_coils: bool) -> list[str]:
    """Check the kind of data, the centring, the mask and the axes."""
    read, layout, centred = volume.read, volume.layout, volume.centred
    about_mask, about_axes = _layout_warnings(read, layout)
    if not (about_axes or stored_as.coil_images) and (other := other_content(volume.sample)):
        # No sensitivities could be estimated. But the test can err, so --centred overrules it.
        if not (has_coils or stored_as.centred) and layout.sizes("C")[0] > 1:
            raise ValueError(f"{volume.path} {other}")
        return [other]
    wrong = _miscentred_scan_axes(read, layout, centred)
    found = [centring_warning(wrong, centred)] * bool(wrong) + about_mask + about_axes
    is_assumed = stored_as.axes is None and not volume.scan.convention
    return found or (_coil_axis_warnings(read, layout, centred) if is_assumed else [])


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


def _layout_warnings(read: Reader, layout: Layout) -> tuple[list[str], list[str]]:
    """Check the mask, and then check that only H and W hold frequencies."""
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
        return [], []
    about_mask, about_axes = [], []
    if 2 * sum(mismatches) > len(mismatches):
        about_mask.append(
            "does not match its mask. The mask must be true where k-space is measured, and must "
            "be centred as the k-space is"
        )
    frames = (torch.stack(norms) / max(norms)).reshape(layout.sizes(layout.frame_axes))
    energies = {axis: _energy_along(frames, i) for i, axis in enumerate(layout.frame_axes)}
    # Compressed coils also concentrate their energy, so C is tested only if H or W does not.
    if not (_is_concentrated(within["H"]) and _is_concentrated(within["W"])):
        energies["C"] = within["C"]
    if axis := next((axis for axis, energy in energies.items() if _is_concentrated(energy)), None):
        about_axes.append(
            f"seems to have frequencies along its {_ORDINALS[layout.axes.index(axis)]} axis, which "
            f"is read as {axis} in --axes {layout.axes}. Give the true order with --axes "
            f"({LETTERS}). For 3-D k-space, mark its readout as D"
        )
    return about_mask, about_axes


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
