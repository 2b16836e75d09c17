"""Score ``deepadmm restore``, with no flags, on real frames of fluorescence microscopes.

    python -m benchmarks.microscopy.frames fmd [--bm3d]
    python -m benchmarks.microscopy.frames w2s --fit-line

The folder has 8-bit pairs NAME_noisy.tif and NAME_clean.tif. Each whole frame is restored, and its
central 256×256 pixels are scored. ``--bm3d`` needs the package bm3d, which is for research only.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch

from deepadmm.imaging import estimate_photon_noise
from deepadmm.imaging.noise.anscombe import with_anscombe
from deepadmm.jobs.restore.images import ImageRestorer


def central_psnr(image, truth):
    centre = tuple(slice(size // 2 - 128, size // 2 + 128) for size in truth.shape)
    return 10 * np.log10(255**2 / np.mean((image - truth)[centre] ** 2))


def restored_by(model):
    restorer = ImageRestorer(model, progress=False)

    def restore(path):
        with tempfile.TemporaryDirectory() as folder:
            restorer.restore(path, Path(folder, path.name))
            return tifffile.imread(Path(folder, path.name))

    return restore


def restored_by_bm3d(path):
    """BM3D gets the same estimate of the noise, and the same transform and inverse."""
    from bm3d import BM3DProfile, bm3d

    profile = BM3DProfile()
    profile.num_threads = 1

    def denoise(values):
        return torch.from_numpy(bm3d(values.numpy(), 0.1, profile)).float()

    frame = torch.from_numpy(tifffile.imread(path) / 255).float()
    result = with_anscombe(denoise, estimate_photon_noise(frame), 0.1)(frame)
    return (255 * result).round().clamp(0, 255).numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--bm3d", action="store_true")
    parser.add_argument("--fit-line", action="store_true", help="scale each truth to its frame")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    methods = {"noisy": tifffile.imread, "--model denoise": restored_by("denoise")}
    methods |= {"BM3D": restored_by_bm3d} if arguments.bm3d else {}
    print("| Method | PSNR of each frame | Mean | Largest change of a frame's mean | Seconds |")
    print("|---" * 5 + "|")
    for name, method in (methods | {"no flags": restored_by(None)}).items():
        rows = []
        for path in sorted(arguments.folder.glob("*_noisy.tif")):
            noisy = tifffile.imread(path).astype(float)
            truth = tifffile.imread(str(path).replace("_noisy.tif", "_clean.tif")).astype(float)
            if arguments.fit_line:
                truth = np.polyval(np.polyfit(truth.ravel(), noisy.ravel(), 1), truth)
            start = time.process_time()
            result = method(path)
            change = abs(result.mean() / noisy.mean() - 1)
            rows.append((central_psnr(result, truth), change, time.process_time() - start))
        psnrs, changes, seconds = np.array(rows).T
        each = ", ".join(f"{psnr:.2f}" for psnr in psnrs)
        cells = (
            name,
            each,
            f"{psnrs.mean():.2f}",
            f"{changes.max():.2%}",
            f"{np.median(seconds):.2f}",
        )
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
