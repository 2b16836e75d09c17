"""Train two layers, in which strokes explain a digit and a few whole shapes explain the strokes."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import deepadmm as da

SIGMA = 0.3


def main(steps=800):
    torch.manual_seed(0)
    digits = torch.from_numpy(load_digits().images / 16).float()[:, None]
    training, truth = digits[:1500], digits[1500:]

    strokes = da.ConvDictionary(1, 12, (4, 4), stride=2)  # its code is (12, 4, 4)
    shapes = da.DenseDictionary(12 * 4 * 4, 48)
    net = da.ADMMNet(
        [strokes, shapes],
        iterations=8,
        threshold=[0.05, 0.1],
        shrinkage="relu",
        learn=["dictionary"],
    )

    def drawn(deep_code):
        return strokes(shapes(deep_code).reshape(-1, 12, 4, 4))

    optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        clean = training[torch.randint(len(training), (64,))]
        z1, z2 = net.encode(clean + SIGMA * torch.randn_like(clean))
        # Each layer's code should reconstruct the clean digit, and the second should be sparse.
        errors = (strokes(z1) - clean).square() + (drawn(z2) - clean).square()
        optimiser.zero_grad()
        (errors.sum() + 0.2 * z2.sum()).backward()
        optimiser.step()
        schedule.step()
        with torch.no_grad():
            strokes.weight /= strokes.atom_norms().reshape(-1, 1, 1, 1)
            shapes.weight /= shapes.atom_norms()

    net.requires_grad_(False)
    noisy = truth + SIGMA * torch.randn_like(truth)
    _, z2 = net.encode(noisy)
    for name, images in {"noisy digits": noisy, "deep code": drawn(z2)}.items():
        print(f"error of the {name}: {(images - truth).square().mean().sqrt():.3f}")
    print(f"shapes in a digit: {(z2 != 0).sum(1).float().mean():.1f}")

    most_used = z2.sum(0).argsort(descending=True)
    rows = {
        "strokes D₁": strokes.to_tensor(),
        "shapes D₁D₂": drawn(torch.eye(48)[most_used]),
        "noisy": noisy,
        "D₁D₂z₂": drawn(z2),
        "truth": truth,
    }
    figure, axes = plt.subplots(5, 12, figsize=(11, 5), layout="constrained")
    for row, (name, images) in enumerate(rows.items()):
        axes[row, 0].set_ylabel(name)
        for panel, (image,) in zip(axes[row], images, strict=False):
            peak = image.abs().max()
            style = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
            panel.imshow(image, **style if row < 2 else {"cmap": "gray_r", "vmin": 0, "vmax": 1})
            panel.set(xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("two_layers.png")
