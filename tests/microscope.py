"""Small simulated recordings of a fluorescence microscope."""

import numpy as np
import tifffile
from scipy.signal import fftconvolve
from skimage import data

GAIN, OFFSET = 2.0, 100.0


def gaussian(widths, reach):
    axes = np.meshgrid(*(np.arange(-n, n + 1) for n in reach), indexing="ij")
    values = np.exp(-sum((axis / width) ** 2 for axis, width in zip(axes, widths, strict=True)) / 2)
    return (values / values.sum()).astype("f4")


PSF = gaussian((1.5, 1, 1), (4, 3, 3))


def distances(shape, centre):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)


def shell(shape=(16, 24, 24), radius=4.5):
    """A hollow sphere in the middle of the volume, with 300 photons in each voxel of its wall."""
    return 300.0 * (abs(distances(shape, np.array(shape) // 2) - radius) < 0.9)


def isolated_points(shape, brightness):
    """A point near the middle of each cube of 8 voxels."""
    scene, places = np.zeros(shape), 8 * np.indices(np.floor_divide(shape, 8)) + 3
    scene[tuple(places + np.random.default_rng(1).integers(3, size=places.shape))] = brightness
    return scene


def recorded(scene, psf=PSF, seed=0):
    """What a camera with GAIN and OFFSET records of a scene that is dark outside."""
    counts = np.random.default_rng(seed).poisson(fftconvolve(scene, psf, "same").clip(0) + 0.5)
    return (GAIN * counts + OFFSET).astype("u2")


def write_microscope_files():
    """Write frame.tif, stack.tif and psf.tif into the working directory."""
    counts = np.random.default_rng(0).poisson(data.camera()[100:164, 200:264] / 10)
    tifffile.imwrite("frame.tif", (GAIN * counts + OFFSET).astype("u2"))
    tifffile.imwrite("stack.tif", recorded(shell()))
    tifffile.imwrite("psf.tif", PSF)
