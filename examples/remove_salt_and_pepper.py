"""Remove salt-and-pepper noise with an ℓ1 data term, which is robust to outliers."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from scipy.ndimage import median_filter
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import deepadmm as da
from deepadmm.measurements import Identity, Mask


def main(size=192):
    truth = data.camera()[60:, 150:][:size, :size] / 255
    dice = np.random.default_rng(0).random(truth.shape)
    noisy = np.where(dice < 0.25, dice < 0.125, truth)

    cosines = dct(np.eye(8, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(64, 1, 8, 8)
    frequency = torch.hypot(torch.arange(8.0)[:, None], torch.arange(8.0)).flatten()
    # The first filter is constant. Leave it out, since the smooth part explains the brightness.
    net = da.ADMMNet(
        [da.ConvDictionary.from_tensor(filters[1:])],
        threshold=0.007 + 0.0035 * frequency[1:],
        smooth=0.2,
        learn=[],
    )
    signal = torch.from_numpy(noisy).float()[None, None]
    # A pixel keeps its value unless it differs from the fit by more than the weight.
    robust = net.solve(signal, Identity(weight=0.01, loss="l1"), tol=1e-3)
    # If the corrupted pixels can be identified by their values, masking them works better.
    masked = net.solve(signal, Mask((signal > 0) & (signal < 1)), tol=1e-3)

    def psnr(guess):
        return peak_signal_noise_ratio(truth, guess.astype(float).clip(0, 1), data_range=1)

    guesses = {
        "noisy": noisy,
        "best median filter": max((median_filter(noisy, side) for side in (3, 5, 7)), key=psnr),
        "ℓ1 loss": robust.signal[0, 0].numpy(),
        "black and white masked": masked.signal[0, 0].numpy(),
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, (name, guess) in zip(axes, guesses.items(), strict=True):
        print(title := f"{name}: {psnr(guess):.1f} dB")
        panel.imshow(guess, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("remove_salt_and_pepper.png")
