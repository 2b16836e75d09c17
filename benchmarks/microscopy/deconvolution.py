"""Compare ``deconvolve`` with Richardson–Lucy at its best, on simulated stacks.

    python -m benchmarks.microscopy.deconvolution

Each specimen extends beyond the stack, and is recorded by a camera with a gain, an offset and read
noise. ``deconvolve`` gets only the stack and the PSF. Richardson–Lucy gets the camera's parameters,
and the truth chooses its number of iterations, its borders, and whether its sum is corrected.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.signal import fftconvolve

from benchmarks.microscopy.specimens import PSFS, SPECIMENS
from deepadmm.imaging import deconvolve

SHAPE, PEAKS = (32, 48, 48), (15, 150, 1500)
GAIN, OFFSET, READ_NOISE = 2.0, 100.0, 2.0
MAX_ITERATIONS = 4000


def simulate(specimen, psf, peak, random, shape=SHAPE):
    """Return the recorded stack, and the truth in photons. ``peak`` is the highest mean count."""
    scene = specimen(tuple(np.add(shape, psf.shape) - 1), random)
    rates = fftconvolve(scene, psf, "valid").clip(0)
    scale = peak / rates.max()
    stack = GAIN * random.poisson(scale * rates) + random.normal(OFFSET, READ_NOISE, shape)
    inside = tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True))
    return stack.round().astype("u2"), scale * scene[inside]


def psnr(estimate, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((np.asarray(estimate) - truth) ** 2))


def richardson_lucy(counts, psf, border):
    """Yield the iterates, with the read noise's variance as a known background.

    With the border "free", the scene outside is unknown (Bertero and Boccacci, 2005).
    """
    shape = [
        next_fast_len(n + k - 1, real=True) for n, k in zip(counts.shape, psf.shape, strict=True)
    ]
    before = [k // 2 for k in psf.shape]
    pads = [(a, m - n - a) for a, m, n in zip(before, shape, counts.shape, strict=True)]
    inside = tuple(slice(a, a + n) for a, n in zip(before, counts.shape, strict=True))
    kernel = np.pad(psf, [(0, m - k) for m, k in zip(shape, psf.shape, strict=True)])
    kernel = np.roll(kernel, [-a for a in before], (0, 1, 2))
    transfer = torch.fft.rfftn(torch.from_numpy(kernel).float())

    def blur(values, response):
        return torch.fft.irfftn(torch.fft.rfftn(values) * response, shape).relu_()

    background = (READ_NOISE / GAIN) ** 2
    data = torch.from_numpy(np.pad(counts + background, pads, "symmetric").clip(0)).float()
    seen = torch.from_numpy(np.pad(np.ones(counts.shape, "f4"), pads))
    seen = seen if border == "free" else torch.ones_like(seen)
    sensitivity = blur(seen, transfer.conj())
    weights = torch.where(sensitivity > 1e-3, 1 / sensitivity, 0)
    data, scene = data * seen, torch.full_like(data, counts.mean())
    while True:
        scene = scene * weights * blur(data / (blur(scene, transfer) + background), transfer.conj())
        yield scene.clamp_min_(1e-12)[inside].numpy()


def best_richardson_lucy(counts, psf, truth):
    """Return the highest PSNR, and the number of iterations that gave it."""
    results = []
    for border in ("free", "mirrored"):
        best = -np.inf, 0
        for count, scene in enumerate(richardson_lucy(counts, psf, border), 1):
            score = max(psnr(each * scene, truth) for each in (1, counts.sum() / scene.sum()))
            best = max(best, (score, count))
            if count > min(1.2 * best[1] + 10, MAX_ITERATIONS):
                break
        results.append(best)
    return max(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=100)
    seed = parser.parse_args().seed
    torch.set_num_threads(1)
    print(
        "| Specimen | PSF | Peak count | Richardson–Lucy, dB | Iterations | Ours, dB | Gain, dB |"
    )
    print("|---" * 7 + "|")
    gains, seconds = [], 0.0
    # Each specimen meets each PSF and each peak once.
    for (row, name), (column, peak) in itertools.product(enumerate(SPECIMENS), enumerate(PEAKS)):
        kind = list(PSFS)[(row + column) % len(PSFS)]
        random = np.random.default_rng([seed, row, column])
        stack, truth = simulate(SPECIMENS[name], PSFS[kind], peak, random)
        theirs, iterations = best_richardson_lucy((stack - OFFSET) / GAIN, PSFS[kind], truth)
        start = time.process_time()
        ours = psnr((deconvolve(stack, PSFS[kind]).numpy() - OFFSET) / GAIN, truth)
        seconds += time.process_time() - start
        gains.append(ours - theirs)
        cells = name, kind, peak, f"{theirs:.2f}", iterations, f"{ours:.2f}", f"{gains[-1]:+.2f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print(f"\nThe mean gain is {np.mean(gains):.2f} dB, and the least is {min(gains):.2f} dB.")
    print(f"deconvolve took {seconds / len(gains):.1f} s for each stack.")


if __name__ == "__main__":
    main()
