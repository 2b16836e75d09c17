"""A simulated scan in NumPy: a round object, its coils, centred k-space, and fastMRI files."""

from pathlib import Path

import h5py
import numpy as np
from scipy.io import savemat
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


def header(encoded, image=None, lines=None, spacing=(0.5, 0.6), trajectory="cartesian"):
    """An ISMRMRD header as in fastMRI's files. ``lines`` is (minimum, maximum, center)."""

    def space(name, size, thickness):
        matrix = f"<x>{size[0]}</x><y>{size[1]}</y><z>1</z>"
        field = f"<x>{size[0] * spacing[0]}</x><y>{size[1] * spacing[1]}</y><z>{thickness}</z>"
        parts = f"<matrixSize>{matrix}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm>"
        return f"<{name}>{parts}</{name}>"

    first, last, centre = lines or (0, encoded[1] - 1, encoded[1] // 2)
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        f"{space('encodedSpace', encoded, 4.5)}{space('reconSpace', image or encoded, 3)}"
        f"<trajectory>{trajectory}</trajectory><encodingLimits><kspace_encoding_step_1>"
        f"<minimum>{first}</minimum><maximum>{last}</maximum><center>{centre}</center>"
        "</kspace_encoding_step_1></encodingLimits></encoding></ismrmrdHeader>"
    ).encode()


def inverted(kspace):
    images = np.fft.ifft2(np.fft.ifftshift(kspace, (-2, -1)), norm="ortho")
    return np.fft.fftshift(images, (-2, -1))


def write_fastmri(path, pictures=("camera", "moon"), coils=4, *, mask=None, pad=3, extra=0):
    """Write a volume as fastMRI does, and return its fully sampled k-space and its reference.

    The readout is oversampled twice, ``pad`` lines at each side are zero, and the image is 48×48.
    ``extra`` widens the k-space. With a ``mask``, the file is undersampled and has no reference.
    """
    images = np.stack([body(name) for name in pictures])[:, None]
    images = images * (sensitivities(coils) if coils > 1 else np.exp(0.3j * ROWS))
    images = np.pad(images, [(0, 0), (0, 0), (HEIGHT // 2,) * 2, (extra // 2,) * 2])
    noise = np.random.default_rng(0).normal(0, 0.002, (*images.shape, 2)) @ [1, 1j]
    kspace, width = transformed(1e-5 * (images + noise)), WIDTH + extra
    kspace[..., :pad] = kspace[..., width - pad :] = 0
    left = (width - HEIGHT) // 2
    reference = np.linalg.norm(inverted(kspace), axis=1)[:, 24:72, left : left + HEIGHT]
    limits = 0, width - 2 * pad - 1, width // 2 - pad
    with h5py.File(path, "w") as file:
        stored = kspace if mask is None else kspace * mask
        file["kspace"] = stored if coils > 1 else stored[:, 0]
        file["ismrmrd_header"] = header((2 * HEIGHT, width), (HEIGHT, HEIGHT), limits)
        if mask is None:
            file["reconstruction_rss" if coils > 1 else "reconstruction_esc"] = reference
            file.attrs.update(max=reference.max(), acquisition="CORPD_FBK")
        else:
            file["mask"] = np.float32(mask)
    return kspace, reference


def write_cfl(name, values):
    """Write a BART pair, whose first dimension varies fastest."""
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))} \n")
    np.complex64(values).T.copy().tofile(f"{name}.cfl")


def write_scanner_files():
    """Write the files that the manual's commands for MRI name."""
    for folder in ("multicoil_train", "multicoil_val"):
        Path(folder).mkdir()
        for name in "ab":
            write_fastmri(f"{folder}/{name}.h5", ["camera"], coils=2, extra=16)
    write_fastmri("knee.h5", ["camera"], coils=2, mask=LINES)
    coils = sensitivities(2)
    maps, images, kspace = (
        each.transpose(1, 2, 0)
        for each in (coils, body() * coils, transformed(body() * coils) * LINES)
    )
    write_cfl("ksp", kspace[:, :, None]), write_cfl("maps", maps[:, :, None])
    savemat("head.mat", {"data": images}), savemat("brain.mat", {"kspace": kspace})
    np.save("columns.npy", LINES)
