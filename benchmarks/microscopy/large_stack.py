"""Measure the time and the peak memory of deconvolving a large stack from its file.

python -m benchmarks.microscopy.large_stack --shape 64 640 640
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch

from benchmarks.measure import in_new_process, megabytes
from benchmarks.microscopy.deconvolution import GAIN, OFFSET, psnr, simulate
from benchmarks.microscopy.specimens import PSFS, SPECIMENS
from deepadmm.cli import main as deepadmm


def restore(words):
    torch.set_num_threads(1)
    start = time.process_time()
    if deepadmm(["restore", *words]):
        raise RuntimeError("restore failed")
    return time.process_time() - start, megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shape", type=int, nargs=3, default=(64, 640, 640))
    parser.add_argument("--specimen", choices=SPECIMENS, default="soft rods and shells")
    arguments = parser.parse_args()
    shape, psf = tuple(arguments.shape), PSFS["confocal"]
    stack, truth = simulate(
        SPECIMENS[arguments.specimen], psf, 150, np.random.default_rng(0), shape
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{name}.tif")) for name in ("stack", "psf", "out")]
        tifffile.imwrite(paths[0], stack)
        tifffile.imwrite(paths[1], psf.astype("f4"))
        seconds, peak = in_new_process(restore, [paths[0], "--blur", paths[1], "-o", paths[2]])
        result = tifffile.imread(paths[2])
    before, after = (psnr((each - OFFSET) / GAIN, truth) for each in (stack, result))
    print(f"{seconds:.0f} s on one thread, {peak:.0f} MB, from {before:.2f} to {after:.2f} dB")


if __name__ == "__main__":
    main()
