"""Estimate a camera's gain and offset from one dim frame, and remove its photon noise."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data

import deepadmm as da

GAIN, OFFSET, PHOTONS = 4.0, 100.0, 40  # PHOTONS is the mean count of the brightest pixel


@torch.no_grad()
def main(size=256):
    galaxies = data.hubble_deep_field()[400:, 600:][:size, :size].mean(2)
    rates = PHOTONS * galaxies / galaxies.max()
    truth = GAIN * rates + OFFSET
    frame = GAIN * np.random.default_rng(0).poisson(rates) + OFFSET

    images, model = torch.from_numpy(frame).float()[None, None], da.load("denoise")
    noise = da.imaging.estimate_photon_noise(images)
    print(f"gain: {noise.gain:.2f}\noffset: {noise.offset:.1f}")
    denoised = da.imaging.denoise_counts(model, images, noise)
    # For comparison, this treats the noise as Gaussian, with the right mean level.
    plain = 255 * model(images / 255, float(np.std(frame - truth)) / 255)

    results = {
        "recorded": frame,
        "Gaussian noise model": plain[0, 0].numpy(),
        "photon noise model": denoised[0, 0].numpy(),
    }
    errors = {name: np.mean((result - truth) ** 2) for name, result in results.items()}
    titles = [f"{n}: {10 * np.log10((GAIN * PHOTONS) ** 2 / e):.1f} dB" for n, e in errors.items()]
    print(*titles, sep="\n")
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, title, image in zip(
        axes, [*titles, "truth"], [*results.values(), truth], strict=True
    ):
        panel.imshow(image, cmap="gray", vmin=OFFSET, vmax=truth.max())
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("denoise_photon_counts.png")
