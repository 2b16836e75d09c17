"""Measure the time and memory of ``deepadmm encode --sparse`` on 12 megapixels.

python -m benchmarks.large_image

The image is a grey 4000×3000 mosaic of scikit-image's photographs, coded with 64 filters of 8×8.
Without a high-pass filter it has far more nonzeros and needs thousands of iterations. That row
therefore stops after 40 iterations, and measures only memory.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import color

from benchmarks.measure import header, in_new_process, megabytes, row


def encoded(words: list[str]) -> tuple[float, float]:
    from deepadmm.cli import main

    start = time.perf_counter()
    assert not main(words)
    return time.perf_counter() - start, megabytes()


def main() -> None:
    from benchmarks.problems import PHOTOGRAPHS, photograph  # keeps the measured process small

    strips = [np.tile(color.rgb2gray(each()), (1, 9))[:, :4000] for each in PHOTOGRAPHS]
    image = np.vstack(strips * 3)[:3000].astype(np.float32)
    detail = image - ndimage.gaussian_filter(image, 3)
    images = {"unfiltered, 40 iterations": (image, 40), "high-passed": (detail, 5000)}
    header("image", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        signal, filters, codes = (str(Path(folder, n)) for n in ("s.npy", "D.npy", "z.npz"))
        np.save(filters, photograph(0).atoms.numpy())
        words = ["encode", signal, "--dictionary", filters, "--threshold", "0.05", "--sparse"]
        for name, (pixels, limit) in images.items():
            np.save(signal, pixels[None, None])
            row(
                name,
                *in_new_process(
                    encoded, [*words, f"--max-iterations={limit}", "-o", codes, "--force"]
                ),
            )


if __name__ == "__main__":
    main()
