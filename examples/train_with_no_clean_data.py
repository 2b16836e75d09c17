"""Train a denoiser on noisy images alone, without being told their noise level."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import tifffile
import torch
from skimage import color, data

import deepadmm as da
from deepadmm.cli import main as deepadmm

SIGMA = 25 / 255


def exposure(pixels, random):
    """Return a photograph in grey, and a noisy frame of it."""
    truth = color.rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255
    return truth, (truth + SIGMA * random.normal(size=truth.shape)).astype(np.float32)


def main(steps=250, size=256):
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        frames, run = Path(scratch, "frames"), Path(scratch, "run")
        frames.mkdir()
        for load in (data.astronaut, data.brick, data.chelsea, data.coffee, data.coins):
            tifffile.imwrite(frames / f"{load.__name__}.tif", exposure(load(), random)[1])

        length = f"--trainer.max_steps={steps}", f"--trainer.val_check_interval={steps // 5}"
        config = "--config=denoise-recorrupt", f"--data.source={frames}"
        assert deepadmm(["train", *config, *length, "-o", str(run)]) == 0
        model, metrics = da.load(run / "best.safetensors"), pd.read_csv(run / "metrics.csv")

    truth, noisy = exposure(data.camera()[40 : 40 + size, 120 : 120 + size], random)  # a new scene
    with torch.no_grad():
        restored = model(torch.from_numpy(noisy)[None, None])[0, 0].numpy()

    figure, (curve, *panels) = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
    curve.plot(metrics["step"], 255 * metrics["val_loss"] ** 0.5, marker=".")
    curve.set(title="RMS error, estimated with no truth", xlabel="step", ylabel="grey levels")
    images = {"noisy": noisy, "restored": restored, "truth": truth}
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        if image is not truth:
            title += f": {-10 * np.log10(np.mean((image - truth) ** 2)):.1f} dB"
            print(title)
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("train_with_no_clean_data.png")
