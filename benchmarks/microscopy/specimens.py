"""Simulated specimens and point spread functions, all of shape (depth, H, W)."""

import numpy as np
from scipy.ndimage import gaussian_filter

# The numbers of objects below are for this many voxels.
_VOXELS = 32 * 48 * 48


def _grid(shape):
    return np.stack(np.meshgrid(*map(np.arange, shape), indexing="ij"), -1).astype("f4")


def _repeats(shape, count):
    return range(round(count * np.prod(shape) / _VOXELS))


def _near(scene, centre, radius):
    """Return the view of the scene around a point, and its positions relative to that point."""
    low = np.maximum(np.floor(centre - radius).astype(int), 0)
    view = scene[tuple(map(slice, low, np.ceil(centre + radius + 1).astype(int)))]
    return view, _grid(view.shape) + low - centre


def _direction(random):
    direction = random.normal(size=3)
    return direction / np.linalg.norm(direction)


def rods_and_shells(shape, random):
    """Uniform rods and hollow spheres with hard edges, on a black background."""
    scene = np.zeros(shape, "f4")
    for _ in _repeats(shape, 5):
        view, at = _near(scene, random.uniform(0, shape), 16)
        axis = _direction(random)
        distance = np.linalg.norm(at - (at @ axis).clip(-14, 14)[..., None] * axis, axis=-1)
        np.maximum(view, random.uniform(0.5, 1) * (distance < random.uniform(1, 1.8)), out=view)
    for _ in _repeats(shape, 2):
        view, at = _near(scene, random.uniform(0, shape), 10)
        distance = abs(np.linalg.norm(at, axis=-1) - random.uniform(4, 8))
        np.maximum(view, random.uniform(0.5, 1) * (distance < 0.9), out=view)
    return scene


def soft_rods_and_shells(shape, random):
    """The same objects, with edges that the voxels resolve."""
    return gaussian_filter(rods_and_shells(shape, random), 0.7)


def filaments(shape, random):
    """Thin curves on a faint background."""
    scene = np.zeros(shape, "f4")
    for _ in _repeats(shape, 14):
        point, direction = random.uniform(0, shape), _direction(random) * [0.4, 1, 1]
        brightness = random.uniform(0.3, 1)
        for _ in range(150):
            direction = direction / np.linalg.norm(direction) + 0.04 * random.normal(size=3)
            point = point + 0.3 * direction
            scene[tuple(point.round().astype(int) % shape)] += brightness
    scene = gaussian_filter(scene, 0.8)
    return scene / scene.max() + 0.01


def puncta(shape, random):
    """Small spots on an uneven background."""
    scene = 0.03 * np.exp(60 * gaussian_filter(random.normal(size=shape), 6, mode="wrap"))
    for _ in _repeats(shape, 60):
        view, at = _near(scene, random.uniform(0, shape), 6)
        width = random.uniform(0.6, 1.5)
        view += random.uniform(0.3, 1) * np.exp(-(at**2).sum(-1) / (2 * width**2))
    return scene


def points(shape, random):
    """A few bright objects that are smaller than a voxel, on a nearly black background."""
    scene = np.full(shape, 5e-4, "f4")
    for _ in _repeats(shape, 30):
        scene[tuple(random.integers(shape))] = random.uniform(0.5, 1)
    return scene


def points_between_voxels(shape, random):
    """The same objects anywhere, so that each shares its light among the eight nearest voxels."""
    scene = np.full(shape, 5e-4, "f4")
    for _ in _repeats(shape, 30):
        view, at = _near(scene, random.uniform(0, shape), 1)
        view += random.uniform(0.5, 1) * (1 - abs(at)).clip(0).prod(-1)
    return scene


def nuclei(shape, random):
    """Filled ellipsoids with a texture."""
    scene = np.zeros(shape, "f4")
    for _ in _repeats(shape, 4):
        view, at = _near(scene, random.uniform(0, shape), 16)
        radius = np.linalg.norm(at / random.uniform(6, 12, 3), axis=-1)
        np.maximum(view, random.uniform(0.5, 1) / (1 + np.exp(20 * (radius - 1))), out=view)
    texture = gaussian_filter(random.normal(size=shape), 1.5)
    return scene * np.exp(0.3 * texture / texture.std()) + 0.02


def gaussian_psf(axial, lateral):
    widths = np.array([axial, lateral, lateral])
    reach = np.ceil(3.5 * widths).astype(int)
    psf = np.exp(-(((_grid(2 * reach + 1) - reach) / widths) ** 2).sum(-1) / 2)
    return psf / psf.sum()


def widefield_psf(reach=15):
    """The scalar diffraction pattern of a round pupil, at an aperture of 0.8 of the index."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    axial = 1.5 * np.sqrt(np.maximum(0.26**2 - frequency**2, 0))
    depths = np.arange(-reach, reach + 1)[:, None, None]
    fields = np.fft.ifft2((frequency < 0.21) * np.exp(2j * np.pi * axial * depths))
    kept = slice(64 - reach, 65 + reach)
    psf = abs(np.fft.fftshift(fields, (1, 2))[:, kept, kept]) ** 2
    return psf / psf.sum()


SPECIMENS = {
    "rods and shells": rods_and_shells,
    "soft rods and shells": soft_rods_and_shells,
    "filaments": filaments,
    "puncta": puncta,
    "nuclei": nuclei,
    "points": points,
    "points between voxels": points_between_voxels,
}
PSFS = {
    "confocal": gaussian_psf(2.2, 1.0),
    "wide": gaussian_psf(3.5, 1.7),
    "widefield": widefield_psf(),
}
