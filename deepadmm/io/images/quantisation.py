"""The quantisation tables of libjpeg's quality scale."""

import functools
import io

import numpy as np
from PIL import Image


@functools.cache
def standard_table(quality: int) -> np.ndarray:
    """Return the (8, 8) luminance steps that libjpeg writes for a baseline JPEG of this quality."""
    if not 1 <= quality <= 100:
        raise ValueError(f"quality must be from 1 to 100, got {quality}")
    encoded = io.BytesIO()
    Image.new("L", (8, 8)).save(encoded, "JPEG", quality=quality)
    with Image.open(encoded) as image:
        return np.array(image.quantization[0], np.float32).reshape(8, 8)  # type: ignore[attr-defined]
