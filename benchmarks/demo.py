"""Compare a trained denoiser with total variation on held-out photographs.

python -m benchmarks.demo RUN
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle

import deepadmm as da
from deepadmm.data.degradations import DegradationConfig
from deepadmm.jobs.evaluate.images import image_scores, images_in, read_clean
from deepadmm.jobs.evaluate.scores import generator
from deepadmm.jobs.evaluate.simulation import degrade_and_restore
from deepadmm.reports.figures import save_figure
from deepadmm.reports.run import side_by_side

SIGMA = 25


def psnr(clean: torch.Tensor, restored: torch.Tensor) -> float:
    return image_scores(clean, restored, restored)["psnr"]


def best_total_variation(clean: torch.Tensor, noisy: torch.Tensor) -> torch.Tensor:
    """Denoise with the best weight for this image, which favours total variation."""
    weights = np.arange(0.04, 0.165, 0.01)
    tries = (denoise_tv_chambolle(noisy[0, 0].numpy(), weight, eps=2e-5) for weight in weights)
    return max((torch.from_numpy(x)[None, None] for x in tries), key=lambda x: psnr(clean, x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    model, scores = da.load(run), []
    for index, path in enumerate(images_in("photographs")):
        clean, random = read_clean(path), generator(0, index)
        _, noisy, ours = degrade_and_restore(model, DegradationConfig(sigma=SIGMA), clean, random)
        images = {
            "noisy": noisy,
            "total variation": best_total_variation(clean, noisy),
            "deepadmm": ours,
        }
        scores.append([psnr(clean, image) for image in images.values()])
        if not index:
            pairs = zip(images.items(), scores[0], strict=True)
            panels = {f"{name}, {score:.2f} dB": image[0] for (name, image), score in pairs}
            save_figure(run / "demo.png", side_by_side({**panels, "truth": clean[0]}))
    _, total_variation, deepadmm = np.mean(scores, axis=0)
    print(f"Mean PSNR on {len(scores)} held-out photographs, at sigma {SIGMA}:")
    print(f"  deepadmm                             {deepadmm:.2f} dB")
    print(f"  total variation, at its best weight  {total_variation:.2f} dB")
    print(f"The figure is {run / 'demo.png'}")


if __name__ == "__main__":
    main()
