"""Reconstruct a complex image from eight coils and under a third of k-space, with no training."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from skimage import data, transform

import deepadmm as da


def scan(size):
    """Return a phantom with a smooth phase, a ring of coils, and a mask of k-space columns."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    phantom = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (size, size))).float()
    places = 1.3 * torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None]
    coils = 1 / (torch.complex(x, y) - places)
    coils = coils / coils.abs().square().sum(0).sqrt()
    column = torch.arange(size) - size // 2
    mask = (column % 4 == 0) | (column.abs() < size // 32)
    return (phantom * torch.exp(1j * (x + y**2)))[None, None], coils, mask


def main(size=128):
    torch.manual_seed(0)
    truth, coils, mask = scan(size)
    # k-space has the shape (batch, coils, H, W), and is centred as in fastMRI.
    fourier = da.measurements.Fourier(mask, coils, centred=True, weight=20.0)
    kspace = fourier(truth)
    kspace = kspace + 0.003 * mask * torch.randn_like(kspace)

    cosines = dct(np.eye(2, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(-1, 1, 2, 2)[1:]
    # Complex filters make the image complex. The smooth part explains the low frequencies.
    dictionary = da.ConvDictionary.from_tensor(filters.astype(np.complex64))
    net = da.ADMMNet([dictionary], threshold=0.01, smooth=100.0)
    result = net.solve(kspace, fourier, tol=1e-3)

    images = {}
    for name, guess in {"zero-filled": fourier.adjoint(kspace), "sparse": result.signal}.items():
        title = f"{name}: {-10 * (guess - truth).abs().square().mean().log10():.1f} dB"
        images[title] = guess[0, 0].abs()
        print(title)
    images = {
        "one coil's k-space": kspace[0, 0].abs() ** 0.25,
        **images,
        "truth": truth[0, 0].abs(),
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for panel, (title, values) in zip(axes, images.items(), strict=True):
        panel.imshow(values, cmap="gray", vmin=0, vmax=0.6)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("multi_coil_mri.png")
