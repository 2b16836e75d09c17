"""A point spread function, and the padding that keeps its FFTs from wrapping around."""

from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from deepadmm.utils.checks import floating_tensor

# Along each axis, the PSF is cut where this share of its light is left, or at this distance.
_TAIL, MAX_REACH = 1e-3, 64
# Light from beyond one face and from beyond the opposite face needs separate voxels to come from.
_MIN_MARGIN, _MAX_SEPARATION = 8, 12


class Psf:
    """A PSF (depth, H, W) that sums to 1. Negative values, as left by noise, count as 0.

    Along an axis of even length, its ``origin`` is the brighter of the two central indices, or the
    first if they are equal. ``reach`` is the distance from there to the last entry that is kept.
    """

    def __init__(self, values: Tensor) -> None:
        values = floating_tensor("psf", values)
        if values.is_complex() or not values.numel() or not values.sum() > 0:
            raise ValueError("the PSF must be real, and have a positive sum")
        values = values.detach().cpu().double().relu()
        self.shape = tuple(values.shape)
        self.origin, self.reach = [], []
        for axis in range(values.ndim):
            slabs = values.movedim(axis, 0).flatten(1)
            first, second = (len(slabs) - 1) // 2, len(slabs) // 2
            peaks, light = slabs.amax(1), slabs.sum(1) / slabs.sum()
            origin = second if peaks[second] > 1.001 * peaks[first] else first
            distance = (torch.arange(len(slabs)) - origin).abs()
            beyond = 1 - torch.bincount(distance, light).cumsum(0)
            reach = min(int((beyond > _TAIL).sum()), MAX_REACH)
            start = max(origin - reach, 0)
            values = values.narrow(axis, start, min(origin + reach + 1, len(slabs)) - start)
            self.origin.append(origin - start)
            self.reach.append(reach)
        if not values.any():
            raise ValueError(f"the PSF has no light within {MAX_REACH} voxels of its centre")
        self.values = values / values.sum()

    def padded_shape(self, shape: Sequence[int]) -> list[int]:
        """Return the size of the grid for a volume, with room for the scene around it."""
        margins = (max(each + min(each, _MAX_SEPARATION), _MIN_MARGIN) for each in self.reach)
        return [
            next_fast_len(size + margin, real=True) if size > 1 else 1
            for size, margin in zip(shape, margins, strict=True)
        ]

    def transfer_function(self, shape: Sequence[int], like: Tensor, power: int = 1) -> Tensor:
        """Return the real FFT of a power of the PSF, with its origin at index 0 of the grid."""
        grid = like.new_zeros(tuple(shape))
        grid[tuple(map(slice, self.values.shape))] = self.values.pow(power).to(like)
        spectrum: Tensor = torch.fft.rfftn(grid.roll([-n for n in self.origin], (0, 1, 2)))
        return spectrum
