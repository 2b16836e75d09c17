"""Deblur, inpaint and enlarge a photograph with one pretrained model, given the measurement."""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from skimage import data

import deepadmm as da
from deepadmm.measurements import Blur, Downsample, Mask


def psnr(image, truth):
    return -10 * (image.clamp(0, 1) - truth).square().mean().log10()


@torch.no_grad()
def main(size=192):
    torch.manual_seed(0)
    photograph = data.astronaut()[30 : 30 + size, 130 : 130 + size]
    truth = torch.from_numpy(photograph / 255).float().movedim(-1, 0)[None]
    cases = {
        "shaken": (Blur(torch.eye(11) / 11), 0.01),
        "holes": (Mask(torch.rand(size, size) < 0.25), 0.0),
        "small": (Downsample(3), 0.0),
    }
    model = da.load("reconstruct")

    figure, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
    for panels, (name, (measurement, sigma)) in zip(axes.T, cases.items(), strict=True):
        measured = measurement(truth)
        measured = measured + sigma * torch.randn_like(measured)
        images = {
            name: F.interpolate(measured, size),
            f"{name}, restored": model(measured, measurement, sigma),
        }
        for panel, (label, image) in zip(panels, images.items(), strict=True):
            print(title := f"{label}: {psnr(image, truth):.1f} dB")
            panel.imshow(image[0].movedim(0, -1).clamp(0, 1))
            panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("repair_a_photograph.png")
