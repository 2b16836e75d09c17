"""Recognising a complex array that is not Cartesian k-space."""

import torch
from torch import Tensor

from deepadmm.io.kspace.ismrmrd import NON_CARTESIAN
from deepadmm.io.kspace.layout import MIN_IMAGE_SIDE

# Every spoke crosses frequency zero. Most Cartesian lines stay below a hundredth of the peak.
_MIN_SPOKE_PEAK = 0.6


def other_content(sample: Tensor) -> str | None:
    """Say what one coil's data (1, 1, H, W) seems to be, as the rest of a sentence, or None."""
    if min(sample.shape[2:]) < MIN_IMAGE_SIDE or not sample.any():
        return None
    values = sample[0, 0].to(torch.cdouble) / sample.abs().max()
    if any(_are_spokes(each) for each in (values.abs(), values.abs().T)):
        return f"seems to hold spokes or spiral arms, since every line has a peak. {NON_CARTESIAN}"
    # The strongest 1% of the entries hold most of the energy of k-space, but little of an image's.
    if _share(values.abs(), 0.01) < 0.25 and _share(torch.fft.fft2(values).abs(), 0.01) > 0.5:
        return (
            "seems to hold images, and not k-space. If they are the coils' images, add "
            "--coil-images. If they are k-space, check --axes"
        )
    return None


def _are_spokes(moduli: Tensor) -> bool:
    """Return True if each row has about the same narrow peak, at the same place."""
    return bool(moduli.amax(1).min() > _MIN_SPOKE_PEAK) and _share(moduli.norm(dim=0), 0.1) > 0.6


def _share(moduli: Tensor, fraction: float) -> float:
    """Return the share of the energy that the strongest ``fraction`` of the entries hold."""
    energies = moduli.square().flatten()
    return float(energies.topk(round(fraction * len(energies))).values.sum() / energies.sum())
