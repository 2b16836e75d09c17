"""Time the denoiser against a network of DnCNN's shape, and ``restore`` on 24 megapixels.

python -m benchmarks.restoring [--speed]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data
from torch import nn

import deepadmm as da
from benchmarks.measure import header, in_new_process, megabytes, row, seconds
from deepadmm import cli


def dncnn() -> nn.Sequential:
    """Build 17 layers of 64 channels, as in DnCNN with its batch normalisation folded in."""
    widths = [1, *[64] * 16, 1]
    layers = [nn.Conv2d(widths[i], widths[i + 1], 3, padding=1) for i in range(17)]
    return nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU(True))][:-1])


@torch.inference_mode()
def beside_dncnn() -> None:
    image, ours = torch.rand(1, 1, 321, 481), da.load("denoise")
    layouts = torch.contiguous_format, torch.channels_last
    theirs = [seconds(partial(dncnn().to(memory_format=m), image), 7) for m in layouts]
    mine = seconds(lambda: ours(image, 0.1), 7)
    header("one 481×321 image", "denoise, ms", "DnCNN's shape, ms", "channels last, ms", "speed-up")
    row("", *(1000 * each for each in (mine, *theirs)), min(theirs) / mine)


def restore(source: Path) -> tuple[float, float]:
    start = time.perf_counter()
    assert cli.main(["restore", str(source), "-o", f"{source}.png"]) == 0
    return time.perf_counter() - start, megabytes()


def large_images() -> None:
    clean = np.tile(data.coffee(), (10, 10, 1))
    noise = np.random.default_rng(0).integers(-30, 31, clean.shape, np.int16)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("noisy.png", "noisy.jpg", "compressed.jpg")]
        noisy = Image.fromarray((clean + noise).clip(0, 255).astype("u1"))
        noisy.save(paths[0], compress_level=1)
        noisy.save(paths[1], quality=90)
        Image.fromarray(clean).save(paths[2], quality=20)
        header("6000×4000 in colour", "seconds", "peak MB of the process")
        for path in paths:
            row(path.name, *in_new_process(restore, path))


if __name__ == "__main__":
    print(f"threads: {torch.get_num_threads()}")
    beside_dncnn()
    if "--speed" not in sys.argv:
        large_images()
