"""Learn filters from photographs by minimising ½‖s − Dz‖² + b‖z‖₁ over z and unit-norm filters."""

import torch
from skimage import color, data

import deepadmm as da

THRESHOLD = 0.2


def detail(pixels, size):
    """Return a central crop (1, size, size) without its local mean, which would waste filters."""
    grey = color.rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255
    image = torch.from_numpy(grey).float()[None]
    top, left = ((side - size) // 2 for side in grey.shape)
    return (image - da.imaging.local_mean(image))[:, top : top + size, left : left + size]


def main(size=256):
    photographs = data.astronaut, data.coffee, data.chelsea, data.coins
    signals = torch.stack([detail(load(), size) for load in photographs])
    learner = da.estimators.DictionaryLearning(
        36, alpha=THRESHOLD, kernel_size=(8, 8), random_state=0
    )
    learner.fit(signals)

    torch.manual_seed(0)
    held_out = detail(data.camera(), size)[None]
    untrained = da.ADMMNet([da.ConvDictionary(1, 36, (8, 8))], threshold=THRESHOLD)
    for name, network in {"random": untrained, "learned": learner.network_}.items():
        print(f"objective with {name} filters: {network.solve(held_out).objective.item():.1f}")
    return learner.plot()


if __name__ == "__main__":
    main().savefig("learn_filters.png")
