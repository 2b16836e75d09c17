"""Time the denoiser against a network of DnCNN's shape, and ``restore`` on 24 megapixels.

python -m benchmarks.restoring [--speed]

A lower bound is the time of the networks' multiply-adds at the machine's best rate. For ``restore``
they include the tiles' margins, and nothing is counted for reading and writing the files.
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
from benchmarks.limits import counted_multiplications, multiplications_per_second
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
    with counted_multiplications() as counts:
        mine = seconds(lambda: ours(image, 0.1), 7)
    least = counts[-1] / multiplications_per_second()
    peers = "DnCNN's shape, ms", "channels last, ms"
    header("one 481×321 image", "denoise, ms", "lower bound, ms", *peers, "speed-up")
    row("", *(1000 * each for each in (mine, least, *theirs)), min(theirs) / mine)


def restore(source: Path) -> tuple[float, float, float]:
    """Return the seconds, the multiply-adds and the peak megabytes."""
    start = time.perf_counter()
    with counted_multiplications() as counts:
        assert cli.main(["restore", str(source), "-o", f"{source}.png"]) == 0
    return time.perf_counter() - start, sum(counts), megabytes()


def large_images() -> None:
    clean = np.tile(data.coffee(), (10, 10, 1))
    noise = np.random.default_rng(0).integers(-30, 31, clean.shape, np.int16)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("noisy.png", "noisy.jpg", "compressed.jpg")]
        noisy = Image.fromarray((clean + noise).clip(0, 255).astype("u1"))
        noisy.save(paths[0], compress_level=1)
        noisy.save(paths[1], quality=90)
        Image.fromarray(clean).save(paths[2], quality=20)
        header("6000×4000 in colour", "seconds", "lower bound, s", "peak MB of the process")
        for path in paths:
            taken, work, peak = in_new_process(restore, path)
            row(path.name, taken, work / multiplications_per_second(), peak)


if __name__ == "__main__":
    print(f"threads: {torch.get_num_threads()}")
    beside_dncnn()
    if "--speed" not in sys.argv:
        large_images()
