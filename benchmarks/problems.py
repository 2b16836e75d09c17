"""The sparse coding problems of the benchmarks. The image filters are those that SPORCO ships."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from skimage import color, data
from sporco import signal as sporco_signal
from sporco import util
from torch import Tensor

import deepadmm as da

PHOTOGRAPHS = (data.astronaut, data.chelsea, data.coffee)


@dataclass
class Problem:
    """``min ½‖mask · (Dz − s)‖² + λ‖z‖₁``, in deepadmm's layout, to be solved within ``gap``."""

    atoms: Tensor
    signals: Tensor
    threshold: float
    gap: float
    mask: Tensor | None = None

    def dictionary(self) -> da.Dictionary:
        kind = da.DenseDictionary if self.atoms.ndim == 2 else da.ConvDictionary
        return kind.from_tensor(self.atoms)

    def solve(self, rho: float | None = None, **settings: object) -> da.Solution:
        """All that a user would run, set-up included."""
        network = da.ADMMNet([self.dictionary()], threshold=self.threshold, rho=rho, learn=[])
        measurement = None if self.mask is None else da.measurements.Mask(self.mask)
        with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
            return network.solve(self.signals, measurement, **settings)

    @torch.no_grad()
    def objective(self, codes: Tensor) -> float:
        """The one yardstick for every solver's codes."""
        error = self.dictionary()(codes) - self.signals
        error = error if self.mask is None else error * self.mask
        return float(error.square().sum() / 2 + self.threshold * codes.abs().sum())

    def target(self) -> float:
        return self.objective(self.solve(tol=5e-5, max_iterations=600).codes[0]) * (1 + self.gap)


def photograph(
    seed: int,
    filters: str = "G:8x8x64",
    *,
    side: int = 256,
    keep: float | None = None,
    threshold: float = 0.05,
) -> Problem:
    """A random crop, less its Tikhonov low-pass part. ``keep`` is the fraction under a mask."""
    random, image = np.random.default_rng(seed), PHOTOGRAPHS[seed % len(PHOTOGRAPHS)]() / 255
    image = image if filters.startswith("RGB") else color.rgb2gray(image)[..., None]
    top, left = (random.integers(size - side) for size in image.shape[:2])
    _, detail = sporco_signal.tikhonov_filter(image[top : top + side, left : left + side], 10, 16)
    bank = util.convdicts()[filters][..., :64]
    atoms = torch.from_numpy(bank.reshape(*bank.shape[:2], -1, 64)).permute(3, 2, 0, 1)
    signals = torch.from_numpy(detail).movedim(-1, 0)[None].float().contiguous()
    mask = None if keep is None else torch.from_numpy(random.random(signals.shape) < keep)
    return Problem(atoms.float(), signals, threshold, 1e-3, mask)


def long_signal(seed: int, length: int = 2**15) -> Problem:
    """32 Gabor filters of 64 taps, switched on at random, with noise."""
    random, taps = np.random.default_rng(seed), np.arange(64) - 31.5
    frequency, width, phase = random.uniform([0.1, 4, 0], [2.5, 14, 6.3], (32, 3)).T[..., None]
    filters = np.cos(frequency * taps + phase) * np.exp(-0.5 * (taps / width) ** 2)
    atoms = torch.from_numpy(filters / np.linalg.norm(filters, axis=1, keepdims=True))[:, None]
    codes = _sparse(random, (1, 32, length), 0.001)
    clean = da.ConvDictionary.from_tensor(atoms)(codes).detach()
    signals = clean + 0.02 * torch.from_numpy(random.standard_normal(clean.shape))
    return Problem(atoms.float(), signals.float(), 0.05, 1e-3)


def dense(seed: int, size: int, atoms: int, count: int, threshold: float = 0.1) -> Problem:
    """A Gaussian matrix with unit columns, and codes with 10% nonzeros."""
    random = np.random.default_rng(seed)
    matrix = torch.from_numpy(random.standard_normal((size, atoms)))
    matrix /= matrix.norm(dim=0)
    signals = _sparse(random, (count, atoms), 0.1) @ matrix.T
    return Problem(matrix.float(), signals.float(), threshold, 1e-4)


def _sparse(random: np.random.Generator, shape: tuple[int, ...], density: float) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape) * (random.random(shape) < density))
