"""Fill in missing pixels with a sparse image that matches the known ones. It needs no training."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from skimage import data
from skimage.restoration import inpaint_biharmonic

import deepadmm as da


def main(size=192, iterations=150):
    truth = data.camera()[60 : 60 + size, 150 : 150 + size] / 255
    known = np.random.default_rng(0).random(truth.shape) < 0.4
    given = truth * known

    cosines = dct(np.eye(8, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(64, 1, 8, 8)
    # Photographs have less energy at high frequencies, so those filters get higher thresholds.
    frequency = torch.hypot(torch.arange(8.0)[:, None], torch.arange(8.0)).flatten()
    net = da.ADMMNet(
        [da.ConvDictionary.from_tensor(filters)],
        threshold=0.01 * (1 + frequency),
        iterations=iterations,
        learn=[],
    )
    # An Inpainter subtracts the local mean, pads the image, and passes a Mask to the network.
    image, mask = torch.from_numpy(given).float()[None, None], torch.from_numpy(known)
    filled = da.imaging.Inpainter(net)(image, mask)[0, 0].numpy()

    images = {"40% of the pixels": given}
    for name, guess in {"biharmonic": inpaint_biharmonic(given, ~known), "sparse": filled}.items():
        title = f"{name}: {-10 * np.log10(np.mean((guess - truth) ** 2)):.1f} dB"
        images[title] = guess
        print(title)
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, (title, values) in zip(axes, (images | {"truth": truth}).items(), strict=True):
        panel.imshow(values, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("fill_in_missing_pixels.png")
