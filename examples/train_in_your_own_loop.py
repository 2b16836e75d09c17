"""Train a denoiser of six unrolled iterations in a plain PyTorch loop."""

import matplotlib.pyplot as plt
import torch
from skimage import color, data

import deepadmm as da

SIGMA = 25 / 255


def grey(pixels):
    return torch.from_numpy(color.rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255).float()


def random_crop(image, side=40):
    top, left = (torch.randint(size - side, ()) for size in image.shape)
    return image[None, top : top + side, left : left + side]


def psnr(image, truth):
    return -10 * (image - truth).square().mean().log10()


def main(steps=400, size=256):
    torch.manual_seed(0)
    photographs = [grey(load()) for load in (data.astronaut, data.coffee, data.brick, data.coins)]

    scalars = ["threshold", "rho", "relaxation"]
    net = da.ADMMNet(
        [da.ConvDictionary(1, 48, (8, 8), stride=2)],
        iterations=6,
        threshold=torch.ones(48),  # one for each filter, in units of σ
        rho=4.0,
        relaxation=1.2,
        learn=["dictionary", *scalars],
        untied=scalars,
    )
    model = da.imaging.Denoiser(net)  # handles the local mean, the padding and the noise level

    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        clean = torch.stack([random_crop(image) for image in 2 * photographs])
        restored = model(clean + SIGMA * torch.randn_like(clean), SIGMA, pad=False)
        loss = -psnr(restored, clean)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    truth = grey(data.camera())[None, None, 40 : 40 + size, 120 : 120 + size]  # held out
    noisy = truth + SIGMA * torch.randn_like(truth)
    with torch.no_grad():
        images = {"noisy": noisy, "restored": model(noisy, SIGMA)}

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    for panel, (name, image) in zip(axes, (images | {"truth": truth}).items(), strict=True):
        title = name if image is truth else f"{name}: {psnr(image, truth):.1f} dB"
        panel.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    for name, image in images.items():
        print(f"{name}: {psnr(image, truth):.1f} dB")
    return figure


if __name__ == "__main__":
    main().savefig("train_in_your_own_loop.png")
