"""Reconstruct an image from a few projections with DeepInverse's operator. It needs deepinv."""

import deepinv
import matplotlib.pyplot as plt
import torch
from skimage import data, transform

import deepadmm as da


def main(size=96, angles=20):
    torch.manual_seed(0)
    phantom = transform.resize(data.shepp_logan_phantom(), (size, size))
    truth = torch.from_numpy(phantom).float()[None, None]
    noise = deepinv.physics.GaussianNoise(0.05)
    physics = deepinv.physics.Tomography(angles, size, normalize=False, noise_model=noise)
    sinogram = physics(truth)

    # Model the image as a sparse sum of discs of five sizes. ReLU keeps the densities non-negative.
    offsets = torch.arange(-8.0, 9.0)
    radii = torch.tensor([0.5, 1, 2, 4, 8]).view(-1, 1, 1, 1)
    discs = (radii + 0.5 - torch.hypot(offsets, offsets[:, None])).clamp(0, 1)
    dictionary = da.ConvDictionary.from_tensor(discs / discs.norm(dim=(2, 3), keepdim=True))
    net = da.ADMMNet([dictionary], threshold=0.3, mu=30.0, shrinkage="relu")
    # Any other linear physics can be wrapped in the same way.
    measurement = da.measurements.Physics(physics, weight=1.0)
    result = net.solve(sinogram, measurement, tol=1e-3)

    guesses = {"filtered back-projection": physics.fbp(sinogram), "sparse": result.signal}
    images = {}
    for name, guess in guesses.items():
        title = f"{name}: {-10 * (guess - truth).square().mean().log10():.1f} dB"
        images[title] = guess
        print(title)
    figure, (first, *others) = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    first.imshow(sinogram[0, 0], cmap="gray", aspect="auto")
    first.set(title=f"{angles} noisy projections", xticks=[], yticks=[])
    for panel, (title, values) in zip(others, (images | {"truth": truth}).items(), strict=True):
        panel.imshow(values[0, 0], cmap="gray", vmin=0, vmax=0.6)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("tomography_with_deepinverse.png")
