"""Compare ``mri`` with SigPy on a real eight-coil head scan.

    python -m benchmarks.real_scan FOLDER

FOLDER holds head.mat, from github.com/marcsous/parallel. Every fourth line and the 24 central ones
are kept. SigPy is tuned on this very scan, which favours it.
"""

import contextlib
import io
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import sigpy
from scipy.io import loadmat
from sigpy.mri.app import EspiritCalib, L1WaveletRecon

from benchmarks.measure import header, row
from deepadmm.cli import main
from deepadmm.jobs.evaluate.scans import volume_scores

CENTRAL_LINES = 24
WEIGHTS, ITERATIONS = (3e-4, 6e-4, 1e-3, 1.5e-3, 3e-3), (30, 100, 200)
# ESPIRiT's maps are zero where its eigenvalue is below this. The first is SigPy's default.
CROPS = 0.95, 0.0


def restored(file: Path, lines: np.ndarray) -> np.ndarray:
    """Run the user's command."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        np.save(mask := f"{folder}/lines.npy", lines)
        flags = ["--model=mri", "--axes=HWC", "--coil-images", f"--mask={mask}"]
        if main(["restore", str(file), *flags, "-o", output := f"{folder}/image.npy"]):
            sys.exit(1)
        return abs(np.load(output))


def combined(kspace: np.ndarray) -> np.ndarray:
    return np.linalg.norm(sigpy.ifft(kspace, axes=(1, 2)), axis=0)


def compare(folder: str) -> None:
    file = Path(folder) / "head.mat"
    full = sigpy.fft(loadmat(file)["data"].transpose(2, 0, 1), axes=(1, 2))
    places = np.arange(full.shape[2]) - full.shape[2] // 2
    lines = (places % 4 == 0) | ((2 * places >= -CENTRAL_LINES) & (2 * places < CENTRAL_LINES))
    kspace, truth = full * lines, combined(full)

    def scores(image: np.ndarray) -> dict[str, float]:
        return volume_scores(truth[None], image[None])

    def report(name: str, image: np.ndarray) -> None:
        found = scores(image)
        row(name, f"{found['psnr']:.2f}", f"{found['ssim']:.4f}", f"{found['nmse']:.4f}")

    header(f"head.mat, {lines.mean():.0%} of k-space", "PSNR", "SSIM", "NMSE")
    report("zero-filling", combined(kspace))
    report("mri", restored(file, lines))
    maps, eigenvalues = EspiritCalib(
        kspace, CENTRAL_LINES, crop=0, output_eigenvalue=True, show_pbar=False
    ).run()
    plain, consistent = {}, {}
    for crop, weight in itertools.product(CROPS, WEIGHTS):
        np.random.seed(0)  # SigPy estimates its step size from a random vector
        coils = maps * (eigenvalues > crop)
        solver = L1WaveletRecon(kspace, coils, weight, max_iter=max(ITERATIONS), show_pbar=False)
        for count in range(1, max(ITERATIONS) + 1):
            solver.alg.update()
            if count in ITERATIONS:
                setting = f"weight {weight:g}, crop {crop:g}, {count} iterations"
                plain[setting] = abs(solver.x)
                # This is the last step of restore: keep the measured lines, and combine the coils.
                filled = sigpy.fft(coils * solver.x, axes=(1, 2))
                consistent[setting] = combined(np.where(lines, kspace, filled))
    for name, images in (("", plain), (", measured lines kept", consistent)):
        best = max(images, key=lambda setting: scores(images[setting])["psnr"])
        report(f"ESPIRiT and ℓ1 wavelets{name}, at {best}", images[best])


if __name__ == "__main__":
    compare(sys.argv[1])
