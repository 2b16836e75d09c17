"""Reconstruct a head scan from a quarter of its simulated k-space with the pretrained model."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

import deepadmm as da


def psnr(image, truth):
    return -10 * (image.abs() - truth).square().mean().log10()


@torch.no_grad()
def main(step=1):
    torch.manual_seed(0)
    with get_sample_data("s1045.ima.gz") as file:
        head = np.frombuffer(file.read(), ">u2").reshape(256, 256)[::step, ::step]
    truth = torch.from_numpy(head / head.max()).float()[None, None]

    frequency = torch.fft.fftfreq(len(head)).abs()  # frequency zero comes first
    radius = torch.hypot(frequency[:, None], frequency)
    masks = {
        "points": torch.rand(head.shape) < 0.075 / radius,
        "lines": (torch.rand(len(head), 1) < 0.033 / frequency[:, None]).expand(head.shape),
    }
    model = da.load("mri")

    figure, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
    for (first, *panels), (name, mask) in zip(axes, masks.items(), strict=True):
        fourier = da.measurements.Fourier(mask)
        kspace = fourier(truth)
        first.imshow(torch.fft.fftshift(mask), cmap="gray")
        first.set(title=f"{name}, {mask.float().mean():.0%} of k-space", xticks=[], yticks=[])
        images = {"zero-filled": fourier.adjoint(kspace), "restored": model(kspace, mask)}
        for panel, (label, image) in zip(panels, images.items(), strict=True):
            print(title := f"{name}, {label}: {psnr(image, truth):.1f} dB")
            panel.imshow(image[0, 0].abs(), cmap="gray", vmin=0, vmax=1)
            panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("mri_with_no_training.png")
