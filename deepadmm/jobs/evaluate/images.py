"""Reading clean test images, and scoring a restored image against one."""

from pathlib import Path

import numpy as np
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import Tensor

from deepadmm.data.sources.photographs import TEST, photographs
from deepadmm.io.images import list_images, read_image

_SSIM_WINDOW = 11


def images_in(data: str) -> list[Path]:
    """Return the images in a folder or, for "photographs", the built-in test images."""
    paths = photographs(TEST) if data == "photographs" else list_images(data)
    if not paths:
        raise ValueError(f"{data} holds no images")
    return paths


def read_clean(path: Path, colour: bool = False) -> Tensor:
    image = read_image(path)
    if min(image.pixels.shape[1:]) < _SSIM_WINDOW:
        raise ValueError(f"{path}: SSIM needs at least {_SSIM_WINDOW}×{_SSIM_WINDOW} pixels")
    return torch.from_numpy(image.pixels if colour else image.grey())[None]


def image_scores(clean: Tensor, given: Tensor, restored: Tensor) -> dict[str, float]:
    """Return the PSNR, and the SSIM with the Gaussian window of Wang et al., after clipping."""
    truth, before, after = (x[0].double().numpy() for x in (clean, given, restored.clamp(0, 1)))
    with np.errstate(divide="ignore"):
        psnrs = [peak_signal_noise_ratio(truth, image, data_range=1) for image in (before, after)]
    ssim = structural_similarity(
        truth,
        after,
        data_range=1,
        channel_axis=0,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    return {"input_psnr": psnrs[0], "psnr": psnrs[1], "ssim": ssim}
