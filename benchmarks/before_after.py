"""Draw the README's figure from NASA's portrait of Eileen Collins and Matplotlib's head scan.

python -m benchmarks.before_after docs/before-after.png
"""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.cbook import get_sample_data
from PIL import Image
from skimage import data
from torch import Tensor

import deepadmm as da
from deepadmm.data.degradations.mri import radial_mask
from deepadmm.measurements import Blur, Downsample, Fourier, Mask

SIDE = 192


def restorations() -> dict[str, tuple[Tensor, Tensor]]:
    torch.manual_seed(0)
    photograph = torch.from_numpy(data.astronaut() / 255).float().movedim(-1, 0)[None]
    clean, reconstruct = photograph[..., 30 : 30 + SIDE, 130 : 130 + SIDE], da.load("reconstruct")
    noisy = clean + 25 / 255 * torch.randn_like(clean)

    shake = Blur(torch.eye(11) / 11, "valid")
    shaken = shake(photograph[..., 25 : 35 + SIDE, 125 : 135 + SIDE])
    shaken += 0.01 * torch.randn_like(shaken)
    holes, reduction = Mask(torch.rand(SIDE, SIDE) < 0.25), Downsample(3)

    with get_sample_data("s1045.ima.gz") as file:
        head = np.frombuffer(file.read(), ">u2").reshape(1, 1, 256, 256)
    fourier = Fourier(radial_mask((256, 256), 0.15, np.random.default_rng(0)))
    kspace = fourier(torch.from_numpy(head / head.max()).float())
    scans = fourier.adjoint(kspace), da.load("mri")(kspace, fourier.mask)
    return {
        "noise": (noisy, da.load("denoise")(noisy)),
        "shake": (shaken, reconstruct(shaken, shake, 0.01)[..., 5:-5, 5:-5]),
        "75% missing": (holes(clean), reconstruct(holes(clean), holes)),
        "a third of the size": (
            F.interpolate(reduction(clean), SIDE),
            reconstruct(reduction(clean), reduction, 0.0),
        ),
        "15% of k-space": tuple(
            scan.abs()[..., 24:, 12:][..., :SIDE, :SIDE][:, [0] * 3] for scan in scans
        ),
    }


@torch.no_grad()
def main() -> None:
    pairs, gap, heading = restorations(), 4, 22
    width, height = len(pairs) * (SIDE + gap) - gap, 2 * SIDE + gap + heading
    figure = plt.figure(figsize=(width / 100, height / 100), dpi=100)
    for column, (name, (before, after)) in enumerate(pairs.items()):
        left = column * (SIDE + gap)
        for image, bottom in ((before, SIDE + gap), (after, 0)):
            figure.figimage(image[0].movedim(0, -1).clamp(0, 1), left, bottom)
        figure.text((left + SIDE / 2) / width, 1 - 15 / height, name, ha="center")
    figure.savefig(buffer := io.BytesIO())
    Image.open(buffer).convert("RGB").save(sys.argv[1], optimize=True)


if __name__ == "__main__":
    main()
