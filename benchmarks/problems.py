"""The benchmarks' sparse coding problems. The image filters are those included in SPORCO."""

import bisect
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from skimage import color, data
from torch import Tensor

import deepadmm as da

PHOTOGRAPHS = (data.astronaut, data.chelsea, data.coffee)


@dataclass
class Problem:
    """``min ½‖mask · (Dz − s)‖² + λ‖z‖₁``, in deepadmm's layout, to be solved within ``gap``.

    ``second`` holds the filters, threshold and μ of an optional second layer.
    """

    atoms: Tensor
    signals: Tensor
    threshold: float
    gap: float
    mask: Tensor | None = None
    shrinkage: str = "soft"
    stride: int = 1
    second: tuple[Tensor, float, float] | None = None

    def dictionary(self) -> da.Dictionary:
        if self.atoms.ndim == 2:
            return da.DenseDictionary.from_tensor(self.atoms)
        return da.ConvDictionary.from_tensor(self.atoms, stride=self.stride)

    def layers(self) -> list[tuple[da.Dictionary, float, float]]:
        """Return each layer's dictionary, threshold and μ."""
        layers = [(self.dictionary(), self.threshold, 1.0)]
        if self.second is not None:
            layers.append((da.ConvDictionary.from_tensor(self.second[0]), *self.second[1:]))
        return layers

    def solve(self, rho: float | None = None, **settings: object) -> da.Solution:
        """Build the network and solve, so that timing this call includes the set-up."""
        layers, b, mu = zip(*self.layers(), strict=True)
        network = da.ADMMNet(
            layers, threshold=b, mu=mu, rho=rho, shrinkage=self.shrinkage, learn=[]
        )
        measurement = None if self.mask is None else da.measurements.Mask(self.mask)
        with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
            return network.solve(self.signals, measurement, **settings)

    @torch.no_grad()
    def objective(self, *codes: Tensor) -> float:
        """Return the objective value. The codes of every solver are scored by this method."""
        total, below = 0.0, self.signals
        for (dictionary, threshold, mu), code in zip(self.layers(), codes, strict=True):
            error = dictionary(code) - below
            error = error * self.mask if self.mask is not None and below is self.signals else error
            total += float(mu * error.square().sum() / 2 + threshold * code.abs().sum())
            below = code
        return total

    def target(self) -> float:
        return self.objective(*self.solve(tol=5e-5).codes) * (1 + self.gap)

    def iterations_to(self, target: float) -> int:
        """Return the first iteration of ``solve`` that meets the target."""
        history = self.solve().history
        reached = int(history.iteration[history.objective.sum(1) <= target][0])

        def meets(limit: int) -> bool:
            return self.objective(*self.solve(max_iterations=limit).codes) <= target

        return bisect.bisect_left(range(reached + 11), True, max(reached - 10, 1), key=meets)


def crop(random: np.random.Generator, which: int, side: int, *, colour: bool) -> np.ndarray:
    """Return a random crop of one photograph, as (side, side, channels) in [0, 1]."""
    image = PHOTOGRAPHS[which % len(PHOTOGRAPHS)]() / 255
    image = image if colour else color.rgb2gray(image)[..., None]
    top, left = (random.integers(max(size - side, 1)) for size in image.shape[:2])
    return image[top : top + side, left : left + side]


def photograph(
    seed: int,
    filters: str = "G:8x8x64",
    *,
    side: int = 256,
    keep: float | None = None,
    threshold: float = 0.05,
) -> Problem:
    """Code a random crop minus its Tikhonov low-pass part. A mask keeps the fraction ``keep``."""
    from sporco import signal as sporco_signal  # the other problems need no SPORCO
    from sporco import util

    random = np.random.default_rng(seed)
    image = crop(random, seed, side, colour=filters.startswith("RGB"))
    _, detail = sporco_signal.tikhonov_filter(image, 10, 16)
    bank = util.convdicts()[filters][..., :64]
    atoms = torch.from_numpy(bank.reshape(*bank.shape[:2], -1, bank.shape[-1])).permute(3, 2, 0, 1)
    signals = torch.from_numpy(detail).movedim(-1, 0)[None].float().contiguous()
    mask = None if keep is None else torch.from_numpy(random.random(signals.shape) < keep)
    return Problem(atoms.float(), signals, threshold, 1e-3, mask)


def two_layers(seed: int) -> Problem:
    """Stack 64 filters on 32 of 8×8 at stride 2. The 64 are code patches, sampled by energy."""
    problem = replace(photograph(seed, "G:8x8x32", side=192, threshold=0.02), stride=2)
    patches = F.unfold(problem.solve().codes[0], 3)[0].T
    drawn = torch.multinomial(patches.square().sum(1), 64, generator=torch.manual_seed(seed))
    return replace(problem, second=(F.normalize(patches[drawn]).reshape(64, 32, 3, 3), 0.03, 0.5))


def long_signal(seed: int, length: int = 2**15, *, positive: bool = False) -> Problem:
    """Code a noisy signal made from 32 Gabor filters of 64 taps at random positions.

    With ``positive``, the codes are non-negative and both ends of the signal are zero. It then
    makes no difference whether a solver's convolutions wrap around.
    """
    random, taps = np.random.default_rng(seed), np.arange(64) - 31.5
    frequency, width, phase = random.uniform([0.1, 4, 0], [2.5, 14, 6.3], (32, 3)).T[..., None]
    filters = np.cos(frequency * taps + phase) * np.exp(-0.5 * (taps / width) ** 2)
    atoms = torch.from_numpy(filters / np.linalg.norm(filters, axis=1, keepdims=True))[:, None]
    codes = _sparse(random, (1, 32, length), 0.001)
    inside = torch.ones(length) if not positive else F.pad(torch.ones(length - 512), (256, 256))
    clean = da.ConvDictionary.from_tensor(atoms)(
        (codes.abs() if positive else codes) * inside
    ).detach()
    signals = clean + 0.02 * inside * torch.from_numpy(random.standard_normal(clean.shape))
    return Problem(
        atoms.float(), signals.float(), 0.05, 1e-3, shrinkage="relu" if positive else "soft"
    )


def dense(seed: int, size: int, atoms: int, count: int, threshold: float = 0.1) -> Problem:
    """Code signals made from a Gaussian matrix with unit columns and codes with 10% nonzeros."""
    random = np.random.default_rng(seed)
    matrix = torch.from_numpy(random.standard_normal((size, atoms)))
    matrix /= matrix.norm(dim=0)
    signals = _sparse(random, (count, atoms), 0.1) @ matrix.T
    return Problem(matrix.float(), signals.float(), threshold, 1e-4)


def as_sporco_filters(atoms: Tensor) -> np.ndarray:
    return atoms.movedim((1, 0), (-2, -1)).squeeze(-2).numpy().copy()


def as_sporco_signal(values: Tensor, atoms: Tensor) -> np.ndarray:
    """Convert to SPORCO's layout. Its filters' origin is the first tap, so shift the data too."""
    shift, axes = [(taps - 1) // 2 for taps in atoms.shape[2:]], list(range(2, atoms.ndim))
    return values.roll(shift, axes)[0].movedim(0, -1).squeeze(-1).float().numpy().copy()


def _sparse(random: np.random.Generator, shape: tuple[int, ...], density: float) -> Tensor:
    return torch.from_numpy(random.standard_normal(shape) * (random.random(shape) < density))
