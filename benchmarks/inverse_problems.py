"""Compare ``reconstruct`` and ``mri`` with methods that need no training for the task.

    python -m benchmarks.inverse_problems deblur SET12 LEVIN09
    python -m benchmarks.inverse_problems inpaint BSD68
    python -m benchmarks.inverse_problems mri BRAINS MASK.npy

The other methods are tuned on the test images themselves, which favours them.
"""

import itertools
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from skimage import restoration
from torch import Tensor

import deepadmm as da
from benchmarks.measure import header, row
from deepadmm.io.images import list_images
from deepadmm.jobs.evaluate.images import read_clean
from deepadmm.jobs.evaluate.scores import generator
from deepadmm.jobs.restore.inverse import read_blur
from deepadmm.measurements import Blur, Fourier, Mask

NOISE = 0.01
# The ground truth, followed by the arguments of a method.
Case = tuple[Tensor, ...]


def score(method: Callable[..., Tensor], cases: Sequence[Case]) -> tuple[float, float]:
    """Return the mean PSNR and the mean time in seconds."""
    start = time.perf_counter()
    errors = [(method(*given).clamp(0, 1) - truth).square().mean() for truth, *given in cases]
    seconds = time.perf_counter() - start
    return float(-10 * torch.stack(errors).log10().mean()), seconds / len(cases)


def report(name: str, method: Callable[..., Tensor], cases: Sequence[Case]) -> None:
    psnr, seconds = score(method, cases)
    row(name, f"{psnr:.2f}", seconds)


def report_tuned(
    name: str,
    make: Callable[..., Callable[..., Tensor]],
    settings: Iterable[Any],
    cases: Sequence[Case],
    trials: slice,
) -> None:
    """Choose the best setting on ``cases[trials]``, and report its score on all the cases."""
    best = max(settings, key=lambda setting: score(make(setting), cases[trials])[0])
    report(f"{name}, at {best}", make(best), cases)


def wiener(balance: float) -> Callable[..., Tensor]:
    def run(data: Tensor, kernel: Tensor) -> Tensor:
        sharp = restoration.wiener(data[0, 0].numpy(), kernel.numpy(), balance, clip=False)
        return torch.from_numpy(sharp)

    return run


def plug_and_play(setting: tuple[float, float, int]) -> Callable[..., Tensor]:
    """Return plug-and-play ADMM, with a denoiser whose σ falls from 49/255 to ``final``/255."""
    (strength, final, iterations), denoise = setting, da.load("denoise")

    def run(data: Tensor, kernel: Tensor) -> Tensor:
        blur, clean, dual, last = Blur(kernel), data, torch.zeros_like(data), None
        for level in np.geomspace(49 / 255, final / 255, iterations):
            dual = dual * (level / (last or level)) ** 2
            weight = torch.tensor((level / NOISE) ** 2 / strength, dtype=data.dtype)
            fitted = blur.weighted_signal_solve(torch.ones(()), weight, data)(clean - dual, data)
            clean, last = denoise(fitted + dual, float(level)), level
            dual = dual + fitted - clean
        return clean

    return run


def deblur(images: str, kernels: str) -> None:
    """Compare the methods under a circular blur, which the Wiener filter requires."""
    cases = []
    for path in list_images(images):
        for file in sorted(Path(kernels).iterdir()):
            clean, kernel = read_clean(path), read_blur(str(file))
            noise = generator(0, len(cases)).standard_normal(clean.shape, np.float32)
            cases.append((clean, Blur(kernel)(clean) + NOISE * torch.from_numpy(noise), kernel))
    model = da.load("reconstruct")
    header("circular blur, 1% noise", "PSNR", "seconds per image")
    report("reconstruct", lambda data, kernel: model(data, Blur(kernel), NOISE), cases)
    report_tuned("Wiener", wiener, [0.001, 0.002, 0.004, 0.008, 0.016, 0.03], cases, slice(None))
    settings = itertools.product((0.45, 0.6, 0.8), (5, 10), (6, 8, 12, 20))
    report_tuned("plug-and-play ADMM", plug_and_play, settings, cases, slice(3, 56, 19))


def _lettering(size: torch.Size, random: np.random.Generator) -> Tensor:
    canvas = Image.new("1", (size[1], size[0]), 1)
    for top in range(0, size[0], 30):
        words = "".join(random.choice(list("abcdefghijklmnopqrstuvwxyz    "), 60))
        ImageDraw.Draw(canvas).text((0, top), words, 0, font_size=22)
    return torch.from_numpy(np.array(canvas))


def _scratches(size: torch.Size, random: np.random.Generator) -> Tensor:
    canvas = Image.new("1", (size[1], size[0]), 1)
    for ends in random.uniform(0, (size[1], size[0]), (25, 2, 2)):
        ImageDraw.Draw(canvas).line(ends.ravel().tolist(), 0, int(random.integers(1, 6)))
    return torch.from_numpy(np.array(canvas))


def inpaint(images: str) -> None:
    def biharmonic(data: Tensor, known: Tensor) -> Tensor:
        return torch.from_numpy(restoration.inpaint_biharmonic(data[0, 0].numpy(), ~known.numpy()))

    model, truths = da.load("reconstruct"), [read_clean(path) for path in list_images(images)]
    masks = {
        "60% missing": lambda size, random: torch.from_numpy(random.random(size) < 0.4),
        "scratches": _scratches,
        "text": _lettering,
    }
    header("inpainting", "PSNR", "seconds per image")
    for name, draw in masks.items():
        knowns = [draw(clean.shape[2:], generator(0, n)) for n, clean in enumerate(truths)]
        cases = [(clean, clean * known, known) for clean, known in zip(truths, knowns, strict=True)]
        report(f"{name}: reconstruct", lambda data, known: model(data, Mask(known)), cases)
        report(f"{name}: biharmonic", biharmonic, cases)


def mri(images: str, mask_file: str) -> None:
    from sigpy.mri.app import L1WaveletRecon

    def wavelets(setting: tuple[float, int]) -> Callable[..., Tensor]:
        def run(kspace: Tensor) -> Tensor:
            centred = Fourier(torch.fft.fftshift(mask), centred=True)(fourier.adjoint(kspace))[0]
            coil, (weight, count) = np.ones(centred.shape, np.complex64), setting
            app = L1WaveletRecon(centred.numpy(), coil, weight, max_iter=count, show_pbar=False)
            return torch.from_numpy(app.run().real)

        return run

    mask, model = torch.from_numpy(np.load(mask_file)).bool(), da.load("mri")
    fourier = Fourier(mask)
    cases = [(clean, fourier(clean)) for clean in map(read_clean, list_images(images))]
    header(Path(mask_file).name, "PSNR", "seconds per image")
    report("zero-filling", lambda kspace: fourier.adjoint(kspace).real, cases)
    report("mri", lambda kspace: model(kspace, mask).real, cases)
    settings = itertools.product((3e-4, 1e-3, 3e-3, 1e-2), (30, 100, 300))
    report_tuned("SigPy's ℓ1 wavelets", wavelets, settings, cases, slice(0, None, 17))


if __name__ == "__main__":
    with torch.no_grad():
        {"deblur": deblur, "inpaint": inpaint, "mri": mri}[sys.argv[1]](*sys.argv[2:])
