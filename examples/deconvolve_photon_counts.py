"""Deconvolve photon counts with a Poisson data term and a valid blur. It needs no training."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from scipy.signal import convolve, windows
from skimage import data
from skimage.restoration import richardson_lucy

import deepadmm as da

PHOTONS, RADIUS = 100, 4  # the mean count of a white pixel, and the kernel's radius


def main(size=192):
    scene = data.camera()[60:, 150:][:size, :size] / 255
    taps = windows.gaussian(2 * RADIUS + 1, 1.5)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    given = np.random.default_rng(0).poisson(PHOTONS * convolve(scene, kernel, "valid")) / PHOTONS

    cosines = dct(np.eye(8, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(64, 1, 8, 8)[1:]
    frequency = torch.hypot(torch.arange(8.0)[:, None], torch.arange(8.0)).flatten()[1:]
    dictionary = da.ConvDictionary.from_tensor(filters)
    net = da.ADMMNet([dictionary], threshold=0.003 * (1 + frequency), smooth=0.05, learn=[])
    # The counts were divided by PHOTONS to keep the scene's units, so the weight grows with it.
    blur = da.measurements.Blur(kernel, "valid", weight=5e-4 * PHOTONS, loss="poisson")
    result = net.solve(torch.from_numpy(given).float()[None, None], blur, tol=1e-3)

    # The result has the scene's size. Score only the part that the measured image covers.
    truth, ours = (x[RADIUS:-RADIUS, RADIUS:-RADIUS] for x in (scene, result.signal[0, 0].numpy()))

    def psnr(guess):
        return -10 * np.log10(np.mean((guess.clip(0, 1) - truth) ** 2))

    # Richardson–Lucy gets mirrored borders, and the number of iterations with the best PSNR.
    padded = np.pad(given, 20, mode="symmetric")
    runs = (richardson_lucy(padded, kernel, count)[20:-20, 20:-20] for count in range(1, 13))
    guesses = {"counts": given, "best Richardson–Lucy": max(runs, key=psnr), "sparse": ours}

    titles = [f"{name}: {psnr(guess):.1f} dB" for name, guess in guesses.items()]
    print(*titles, sep="\n")
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, title, image in zip(
        axes, [*titles, "truth"], [*guesses.values(), truth], strict=True
    ):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("deconvolve_photon_counts.png")
