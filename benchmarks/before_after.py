"""The README's figure: NASA's portrait of Eileen Collins, with noise of σ = 25, and restored.

python -m benchmarks.before_after docs/before-after.png
"""

import sys

import numpy as np
import torch
from PIL import Image
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import deepadmm as da


@torch.no_grad()
def main() -> None:
    clean = data.astronaut()[20:260, 70:430] / 255
    noisy = (clean + np.random.default_rng(0).normal(0, 25 / 255, clean.shape)).clip(0, 1)
    batch = torch.from_numpy(noisy).movedim(-1, 0)[None]
    restored = da.load("denoise")(batch)[0].movedim(0, -1).clamp(0, 1).double().numpy()
    print(*(f"{peak_signal_noise_ratio(clean, image):.1f} dB" for image in (noisy, restored)))
    pair = np.hstack([noisy, np.ones((len(clean), 6, 3)), restored])
    Image.fromarray((255 * pair).round().astype(np.uint8)).save(sys.argv[1], optimize=True)


if __name__ == "__main__":
    main()
