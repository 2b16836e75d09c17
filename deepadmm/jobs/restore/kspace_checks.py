"""Signs that k-space is not laid out as the command was told, which would give wrong images.

Each doubt reads on from the file's name.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from deepadmm.imaging.kspace.centring import looks_swapped, miscentred_axes
from deepadmm.jobs.restore.kspace_axes import LETTERS, NARROWEST, Layout
from deepadmm.measurements import Fourier

# From a frame's index to its k-space (1, coils, H, W) and its mask.
Reader = Callable[[tuple[int, ...]], tuple[Tensor, Tensor]]

# Scanners pad k-space with zeros, but less than this.
_MOST_ZEROS = 0.4
_LEAST_KEPT = 0.5
# The share of the energy in the strongest tenth: about 0.2 among slices, 0.9 among frequencies.
_GATHERED = 0.6
_PATCH, _MOST_COMPARED = 8, 8
# Coils' images differ by more than the first as wholes, and by less than this share of that in
# their local detail. It was 0.3 to 0.6 on two real scans, and over 5 between slices.
_LEAST_DIFFERENCE, _LOCAL_SHARE = 0.005, 0.9
_MOST_UNEXPLAINED = 0.15
_ORDINALS = "first", "second", "third", "fourth", "fifth"


def miscentred_scan_axes(read: Reader, layout: Layout, centred: bool) -> str:
    """The axes, of "HW", along which most frames are clearly not centred as ``centred`` says."""
    votes: Counter[str] = Counter()
    for kspace, _ in map(read, layout.frames()):
        if (sizes := _sizes(kspace)).any():
            wrong = miscentred_axes(sizes, centred)
            votes[wrong] += bool(wrong) or miscentred_axes(sizes, not centred) == "HW"
    return max(["", *votes], key=votes.__getitem__)


def centring_warning(axes: str, centred: bool) -> str:
    if len(axes) == 1:
        return (
            "is centred along only one of its two axes, which would give wrong images: apply "
            f"fftshift along {axes}"
        )
    lies, remedy = ("corners", "leave out") if centred else ("middle", "add")
    return f"has its energy in the {lies}, which would give wrong images: {remedy} --centred"


def layout_warnings(read: Reader, layout: Layout) -> list[str]:
    """About the mask, and about which axes hold frequencies."""
    misfits, norms, within = [], [], {axis: torch.zeros(()) for axis in "CHW"}
    for kspace, mask in map(read, layout.frames()):
        sizes = _sizes(kspace)
        norms.append((peak := sizes.max()).clone())
        if peak:
            sizes = sizes / peak
            misfits.append(_misfits(sizes, mask.expand(sizes.shape)))
            norms[-1] *= sizes.norm()
            within = {axis: within[axis] + _along(sizes[0], i) for i, axis in enumerate("CHW")}
    if not misfits:
        return []
    found = []
    if 2 * sum(misfits) > len(misfits):
        found.append(
            "does not go with its mask, which must be true where k-space is measured, and have "
            "its centre where the k-space has"
        )
    frames = (torch.stack(norms) / max(norms)).reshape(layout.sizes(layout.frame_axes))
    energies = {axis: _along(frames, i) for i, axis in enumerate(layout.frame_axes)}
    # Compressed coils gather their energy too, so they are doubted only if an image axis does not.
    if not (_gathers(within["H"]) and _gathers(within["W"])):
        energies["C"] = within["C"]
    if axis := next((axis for axis, energy in energies.items() if _gathers(energy)), None):
        found.append(
            f"seems to have frequencies along its {_ORDINALS[layout.axes.index(axis)]} axis, which "
            f"is read as {axis} in --axes {layout.axes}. Give the true order with --axes "
            f"({LETTERS}). For 3-D k-space, first take the inverse FFT along the slices"
        )
    return found


def coil_axis_warnings(read: Reader, layout: Layout, centred: bool) -> list[str]:
    """Whether the first axis, which is taken for slices unless it is named, holds coils."""
    if layout.frame_axes != "S":
        return []
    frames = [read(frame)[0] for frame in layout.frames()[:_MOST_COMPARED]]
    if not _look_like_coils([kspace[0, 0] for kspace in frames], centred):
        return []
    if _look_like_coils(frames[0][0, :_MOST_COMPARED].unbind(), centred):
        return []
    likely = "CHW" if len(layout.axes) == 3 else "CSHW"
    return [
        f"seems to have {layout.shape[0]} coils along its first axis, which is read as slices. "
        f"Give --axes {likely} if they are coils, or --axes {layout.axes} if they are slices"
    ]


def result_warnings(images: Tensor, unexplained: float) -> list[str]:
    """``images`` is (frames, H, W). ``unexplained`` is a share of the measured energy."""
    found = []
    if unexplained > _MOST_UNEXPLAINED:
        found.append(
            f"has {unexplained:.0%} of its energy where the coils' sensitivities cannot explain "
            "it. Unless that is noise, they do not go with the data: check --axes and --centred, "
            "and that the sensitivities are neither transposed, conjugated nor shifted"
        )
    if looks_swapped(images.abs().mean(0)):
        found.append(
            "seems to give an image with its quadrants swapped, as when k-space is shifted and "
            "the image is not. If so, apply fftshift to the result's last two axes"
        )
    return found


def _sizes(kspace: Tensor) -> Tensor:
    return kspace.abs().double().nan_to_num(0, 0)


def _along(sizes: Tensor, axis: int) -> Tensor:
    """The energy at each place of one axis."""
    return sizes.square().movedim(axis, 0).reshape(sizes.shape[axis], -1).sum(1)


def _misfits(sizes: Tensor, mask: Tensor) -> bool:
    """Whether the mask drops most of the energy, or drops data while it keeps many zeros."""
    kept, dropped = sizes[mask], sizes[~mask]
    if not len(kept):
        return False
    is_hollow = dropped.any() and (kept == 0).double().mean() > _MOST_ZEROS
    return bool(is_hollow or kept.square().sum() < _LEAST_KEPT * sizes.square().sum())


def _gathers(energies: Tensor) -> bool:
    if len(energies) < NARROWEST:
        return False
    return bool(energies.topk(round(len(energies) / 10)).values.sum() > _GATHERED * energies.sum())


def _look_like_coils(spectra: Sequence[Tensor], centred: bool) -> bool:
    """Whether the images of these (H, W) have the same detail, under different smooth gains."""
    if len(spectra) < 2 or min(spectra[0].shape) < NARROWEST:
        return False
    kspace = torch.stack(list(spectra))[None].to(torch.cdouble).nan_to_num(0, 0, 0)
    images = Fourier(torch.tensor(True), centred=centred).adjoint(kspace / kspace.abs().amax())[0]
    patches = F.unfold(images[:, None], _PATCH, stride=_PATCH)
    whole = _difference(images.flatten(1)[..., None])
    local = _difference(patches - patches.mean(1, keepdim=True))
    return whole > _LEAST_DIFFERENCE and local < _LOCAL_SHARE * whole


def _difference(parts: Tensor) -> float:
    """1 less the correlation of neighbours in (images, entries, parts), up to each part's gain."""
    products = torch.linalg.vecdot(parts[:-1], parts[1:], dim=1).abs().sum(1)
    norms = torch.linalg.vector_norm(parts, dim=1)
    return float(1 - (products / (norms[:-1] * norms[1:]).sum(1)).nanmedian())
