"""Signs that k-space is not laid out as the command was told, which would give wrong images."""

from collections.abc import Iterable

import torch
from torch import Tensor

from deepadmm.imaging.coils import looks_centred

# Scanners pad k-space with zeros, but less than this.
_MOST_ZEROS = 0.4
_LEAST_KEPT = 0.5
# The share of the energy in the strongest tenth: about 0.2 among slices, 0.9 among frequencies.
_GATHERED, _FEWEST = 0.6, 16


def doubts(slices: Iterable[tuple[Tensor, Tensor]], centred: bool) -> list[str]:
    """Each slice is (1, coils, H, W) with its mask. A doubt reads on from the file's name."""
    votes, misfits, norms = [], [], []
    for kspace, mask in slices:
        sizes = kspace.abs().double().nan_to_num(0, 0)
        if peak := sizes.max():
            sizes = sizes / peak
            votes.append(looks_centred(sizes))
            misfits.append(_misfits(sizes, mask.expand(sizes.shape)))
            norms.append(peak * sizes.norm())
    found = [misplaced(centred)] * (votes.count(not centred) > votes.count(centred))
    if 2 * sum(misfits) > len(misfits):
        found.append(
            "does not go with its mask, which must be true where k-space is measured, and have "
            "its centre where the k-space has"
        )
    if len(norms) >= _FEWEST and _gathers(torch.stack(norms)):
        found.append(
            "seems to have frequencies along its first axis, where slices belong: put the image's "
            "two axes last, and take the inverse FFT of 3-D k-space along the first"
        )
    return found


def misplaced(centred: bool) -> str:
    lies, remedy = ("corners", "leave out") if centred else ("middle", "add")
    return f"has its energy in the {lies}, which would give wrong images: {remedy} --centred"


def _misfits(sizes: Tensor, mask: Tensor) -> bool:
    """Whether the mask drops most of the energy, or drops data while it keeps many zeros."""
    kept, dropped = sizes[mask], sizes[~mask]
    if not len(kept):
        return False
    is_hollow = dropped.any() and (kept == 0).double().mean() > _MOST_ZEROS
    return bool(is_hollow or kept.square().sum() < _LEAST_KEPT * sizes.square().sum())


def _gathers(norms: Tensor) -> bool:
    energies = (norms / norms.max()).square()
    return bool(energies.topk(round(len(norms) / 10)).values.sum() > _GATHERED * energies.sum())
