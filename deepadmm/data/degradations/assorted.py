"""Blurs, masks and reductions of every sort, for one model that is to undo them all."""

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from deepadmm.data.degradations.config import Level
from deepadmm.data.degradations.noise import unit_noise
from deepadmm.measurements import Blur, Downsample, Mask, Measurement
from deepadmm.measurements.kernels import bicubic_kernel, gaussian_kernel

# Each batch has one kind, with these chances.
_KINDS = {"blur": 0.8, "mask": 0.11, "downsample": 0.09}
_SCALES = {2: 0.45, 3: 0.4, 4: 0.15}
_NOISELESS = {"blur": 0.0, "mask": 0.7, "downsample": 0.7}
# The median is a fifth of the way through the range, and both ends are still drawn.
_NOISE_SHAPE = 2.0, 2.5
_KERNEL_SIDES, _MOMENTS = range(7, 32, 2), 96
# The share of blurs that do not wrap around.
_VALID = 0.2


def takes(side: int) -> bool:
    """Whether every kernel fits into a crop of this side, and every scale divides it."""
    return side >= max(_KERNEL_SIDES) and not any(side % scale for scale in _SCALES)


def degraded(clean: Tensor, sigma: Level, random: np.random.Generator) -> dict[str, Tensor]:
    """A batch with a ``mask``, a blur's ``kernel``, or the kernel of a ``reduction``."""
    kind, count = random.choice(list(_KINDS), p=list(_KINDS.values())), len(clean)
    measurement: Measurement
    if kind == "mask":
        batch = {"mask": torch.stack([_mask(clean.shape[2:], random) for _ in clean])[:, None]}
        measurement = Mask(batch["mask"])
    elif kind == "blur":
        side, is_valid = random.choice(_KERNEL_SIDES), random.random() < _VALID
        batch = {"kernel": torch.stack([_blur(side, random) for _ in clean])[:, None]}
        measurement = Blur(batch["kernel"], "valid" if is_valid else "circular")
    else:
        scale = int(random.choice(list(_SCALES), p=list(_SCALES.values())))
        batch = {"reduction": torch.stack([_reduction(scale, random) for _ in clean])[:, None]}
        measurement = Downsample(scale, batch["reduction"])
    low, high = np.broadcast_to(sigma, 2)
    # Faint noise is the usual case. A batch has one level, or its noisiest sample would rule it.
    share = 0.0 if random.random() < _NOISELESS[kind] else random.beta(*_NOISE_SHAPE) ** 2
    noise = torch.full((count,), float(low + (high - low) * share) / 255)
    exact = measurement(clean)
    white = unit_noise(exact, random)
    observed = measurement.observed(exact + noise[:, None, None, None] * white)
    return batch | {"clean": clean, "observed": observed, "sigma": noise}


def measurement_in(batch: dict[str, Tensor]) -> Measurement:
    """From the batch's names and shapes alone, since reading a value would wait for a GPU."""
    if "mask" in batch:
        return Mask(batch["mask"])
    side, observed = batch["clean"].shape[-1], batch["observed"].shape[-1]
    if "reduction" in batch:
        return Downsample(side // observed, batch["reduction"])
    return Blur(batch["kernel"], "valid" if observed < side else "circular")


def _blur(side: int, random: np.random.Generator) -> Tensor:
    """A camera's shake, a Gaussian, or the disc of a lens that is out of focus."""
    reach = side // 2
    offsets, dice = np.mgrid[:side, :side] - reach, random.random()
    if dice < 0.75:
        kernel = _shake(offsets, random.uniform(0.5, 1) * (reach - 1), random)
    elif dice < 0.92:
        turn = np.exp(1j * random.uniform(0, np.pi))
        along = (offsets[0] + 1j * offsets[1]) * turn
        width = random.uniform(0.5, min(reach / 2.5, 3.0))
        other = width * random.choice([1, random.uniform(0.3, 1)])
        kernel = np.exp(-0.5 * ((along.real / width) ** 2 + (along.imag / other) ** 2))
    else:
        kernel = np.clip(random.uniform(1.5, min(reach, 7)) - np.hypot(*offsets), 0, 1)
    return torch.from_numpy(kernel / kernel.sum()).float()


def _shake(offsets: np.ndarray, reach: float, random: np.random.Generator) -> np.ndarray:
    """The trace of a point that is pushed about and lingers, through a lens's own small blur."""
    pushes = random.standard_normal((2, _MOMENTS)) * random.uniform(0.05, 1)
    speeds = random.standard_normal((2, 1)) + pushes.cumsum(1)
    path = (speeds - random.random() * speeds.mean(1, keepdims=True)).cumsum(1)
    stays = np.exp(random.uniform(0, 0.25) * random.standard_normal(_MOMENTS).cumsum())
    path -= path.mean(1, keepdims=True)
    path *= reach / np.abs(path).max()
    squares = ((offsets[..., None] - path[:, None, None]) ** 2).sum(0)
    kernel: np.ndarray = np.exp(-0.5 * squares / (0.35 + 0.5 * random.random() ** 2) ** 2) @ stays
    return kernel


def _reduction(scale: int, random: np.random.Generator) -> Tensor:
    """Bicubic for the most part, or else a block's mean or a Gaussian. All have one size."""
    bicubic, dice = bicubic_kernel(scale), random.random()
    if dice < 0.7:
        return bicubic
    if dice < 0.85:
        margin = (len(bicubic) - scale) // 2
        return torch.nn.functional.pad(torch.full((scale, scale), scale**-2), [margin] * 4)
    return gaussian_kernel(scale * random.uniform(0.25, 0.6), len(bicubic))


def _mask(size: torch.Size, random: np.random.Generator) -> Tensor:
    """Pixels at random, or strokes like those of scratches and text."""
    if random.random() < 0.7:
        known = random.random(size) < random.uniform(0.12, 0.8)
    else:
        canvas = Image.new("1", (size[1], size[0]), 1)
        for _ in range(max(round(size.numel() / 400 * random.uniform(0.3, 1.5)), 1)):
            steps = random.normal(0, random.uniform(3, 14), (random.integers(2, 5), 2))
            points = random.uniform(0, (size[1], size[0])) + steps.cumsum(0)
            width = int(random.choice([1, 1, 2, 2, 3, 4, 6, 9]))
            ImageDraw.Draw(canvas).line(points.ravel().tolist(), 0, width)
        known = np.array(canvas)
    known[0, 0] = True
    return torch.from_numpy(known)
