"""Learn filters from photographs: minimise ½‖s − Dz‖² + b‖z‖₁ over D too, with unit atoms."""

import matplotlib.pyplot as plt
import torch
from skimage import color, data

import deepadmm as da

THRESHOLD = 0.2


def detail(pixels):
    grey = color.rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255
    image = torch.from_numpy(grey).float()[None, None]
    return (image - da.imaging.local_mean(image))[0]


def random_crop(image, side=48):
    top, left = (torch.randint(size - side, ()) for size in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def main(steps=300, size=128):
    torch.manual_seed(0)
    photographs = [detail(load()) for load in (data.astronaut, data.coffee, data.text, data.coins)]
    held_out = detail(data.camera())[None, :, 60 : 60 + size, 180 : 180 + size]

    dictionary = da.ConvDictionary(1, 32, (8, 8))
    net = da.ADMMNet([dictionary], threshold=THRESHOLD, iterations=25, learn=["dictionary"])
    print(f"objective with random filters: {net.solve(held_out).objective.item():.1f}")

    optimiser = torch.optim.Adam(dictionary.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        signals = torch.stack([random_crop(image) for image in photographs])
        with torch.no_grad():  # at the best codes, only the fit's gradient in D remains
            codes = net.encode(signals)
        optimiser.zero_grad()
        (net.decode(codes) - signals).square().sum().backward()
        optimiser.step()
        schedule.step()
        with torch.no_grad():  # or the filters would grow, to escape the penalty
            dictionary.weight /= dictionary.atom_norms().reshape(-1, 1, 1, 1)
    print(f"objective with learned filters: {net.solve(held_out).objective.item():.1f}")

    figure, axes = plt.subplots(4, 8, figsize=(8, 4.3), layout="constrained")
    figure.suptitle("32 learned filters of 8×8")
    for panel, atom in zip(axes.flat, dictionary.to_tensor().detach(), strict=True):
        panel.imshow(atom[0], cmap="gray", vmin=-atom.abs().max(), vmax=atom.abs().max())
        panel.set_axis_off()
    return figure


if __name__ == "__main__":
    main().savefig("learn_filters.png")
