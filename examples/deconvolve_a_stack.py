"""Deconvolve a simulated confocal stack of vesicles and a filament, with nothing to tune."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy

import deepadmm as da

PHOTONS = 200  # the mean count of a voxel in a vesicle's wall, before the blur


def specimen(size):
    z, y, x = np.indices((size,) * 3) / size - 0.5
    walls = [
        np.sqrt((z - a) ** 2 + y**2 + (x - b) ** 2) - radius
        for a, b, radius in ((-0.12, -0.2, 0.14), (0.12, 0.18, 0.17))
    ]
    filament = np.hypot(y, z + 0.7 * x - 0.05 * np.sin(12 * x) + 0.03) + (abs(x) > 0.38)
    return PHOTONS * np.exp(-((size * np.abs([*walls, filament]).min(0)) ** 2))


def main(size=56):
    z, y, x = np.ogrid[-8:9, -4:5, -4:5]
    psf = np.exp(-((z / 2.5) ** 2 + (y / 1.2) ** 2 + (x / 1.2) ** 2) / 2)
    truth, psf = specimen(size), psf / psf.sum()
    stack = np.random.default_rng(0).poisson(fftconvolve(truth, psf, "same").clip(0))

    ours = da.imaging.deconvolve(stack, psf).numpy()

    def psnr(guess):
        return 10 * np.log10(PHOTONS**2 / np.mean((guess - truth) ** 2))

    # The truth chooses the number of iterations of Richardson–Lucy.
    runs = (
        richardson_lucy(stack * 1.0, psf, n, clip=False) for n in (10, 20, 30, 45, 70, 100, 150)
    )
    guesses = {"recorded": stack, "best Richardson–Lucy": max(runs, key=psnr), "deconvolved": ours}
    titles = [f"{name}: {psnr(guess):.1f} dB" for name, guess in guesses.items()]
    print(*titles, sep="\n")
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, title, volume in zip(
        axes, [*titles, "truth"], [*guesses.values(), truth], strict=True
    ):
        panel.imshow(volume[:, size // 2], cmap="magma", vmin=0, vmax=PHOTONS)
        panel.set(title=title, xticks=[], yticks=[], xlabel="x", ylabel="z")
    return figure


if __name__ == "__main__":
    main().savefig("deconvolve_a_stack.png")
