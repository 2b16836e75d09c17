"""Denoise a photograph with the pretrained model, and show where its codes are nonzero."""

import matplotlib.pyplot as plt
import torch
from skimage import data

import deepadmm as da


def psnr(image, truth):
    return -10 * (image.clamp(0, 1) - truth).square().mean().log10()


@torch.no_grad()
def main(size=256, sigma=25 / 255):
    torch.manual_seed(0)
    truth = torch.from_numpy(data.camera()[60 : 60 + size, 150 : 150 + size] / 255).float()
    noisy = (truth + sigma * torch.randn_like(truth))[None, None]

    model = da.load("denoise")
    restored = model(noisy)  # the model estimates σ
    (code,) = model.encode(noisy)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    for panel, (name, image) in zip(
        axes, {"noisy": noisy, "restored": restored}.items(), strict=False
    ):
        print(title := f"{name}: {psnr(image, truth):.1f} dB")
        panel.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(axes[2].imshow((code[0] != 0).sum(0)))
    axes[2].set(title=f"atoms in use, of {code.shape[1]}", xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("denoise_a_photograph.png")
