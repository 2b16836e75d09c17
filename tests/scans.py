"""A simulated scan in NumPy: a round object, its coils, and centred k-space."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage import data, transform

HEIGHT, WIDTH = 48, 56
ROWS, COLUMNS = np.mgrid[-1 : 1 : HEIGHT * 1j, -1 : 1 : WIDTH * 1j]
RADII = np.hypot(ROWS, COLUMNS)
LINES = (np.arange(WIDTH) % 3 == 1) | (abs(np.arange(WIDTH) - WIDTH // 2) <= 7)


def body(picture="camera"):
    pixels = transform.resize(getattr(data, picture)(), RADII.shape, anti_aliasing=True)
    return pixels * gaussian_filter(1.0 * (RADII < 0.72), 0.6)


def sensitivities(count=4):
    """Their root sum of squares is 1."""
    places = 1.6 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    fields = 1 / (COLUMNS + 1j * ROWS - places)
    return np.complex64(fields / np.linalg.norm(fields, axis=0))


def transformed(images):
    spectra = np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho")
    return np.complex64(np.fft.fftshift(spectra, (-2, -1)))


def psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((abs(image) - truth) ** 2))
