"""Reconstruct an undersampled fastMRI file with eight coils, and write the images as NIfTI.

``write_scan`` only simulates the scanner. With a file of your own, run the one command.
"""

import tempfile

import h5py
import matplotlib.pyplot as plt
import nibabel
import numpy as np
from matplotlib.cbook import get_sample_data

from deepadmm.cli import main as deepadmm

SPACE = (
    "<{0}><matrixSize><x>{1}</x><y>{2}</y><z>1</z></matrixSize>"
    "<fieldOfView_mm><x>{3}</x><y>240</y><z>3</z></fieldOfView_mm></{0}>"
)


def centred(transform, values):
    values = transform(np.fft.ifftshift(values, (-2, -1)), norm="ortho")
    return np.fft.fftshift(values, (-2, -1))


def write_scan(path, head):
    """Store one slice as fastMRI does. Return its k-space, before and after undersampling."""
    size, random = len(head), np.random.default_rng(0)
    rows, columns = np.mgrid[-2 : 2 : 2j * size, -1 : 1 : 1j * size]
    coils = 1 / (columns + 1j * rows - 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None])
    images = coils * np.pad(head, [(size // 2, size // 2), (0, 0)])  # an oversampled readout
    noise = random.normal(0, 0.004, (*images.shape, 2)) @ [1, 1j]
    full = 1e-5 * centred(np.fft.fft2, images + noise)
    offsets = np.arange(size) - size // 2
    lines = (offsets % 4 == 0) | (abs(offsets) <= max(0.04 * size, 5))
    encoded = SPACE.format("encodedSpace", 2 * size, size, 480)
    image = SPACE.format("reconSpace", size, size, 240)
    with h5py.File(path, "w") as file:
        file["kspace"], file["mask"] = np.complex64(full * lines)[None], lines
        file["ismrmrd_header"] = (
            f"<ismrmrdHeader><encoding>{encoded}{image}</encoding></ismrmrdHeader>"
        )
    return full, full * lines


def main(step=1):
    with get_sample_data("s1045.ima.gz") as file:
        head = np.frombuffer(file.read(), ">u2").reshape(256, 256)[::step, ::step]
    with tempfile.TemporaryDirectory() as folder:
        full, measured = write_scan(f"{folder}/scan.h5", head / head.max())
        deepadmm(["restore", f"{folder}/scan.h5", "--model", "mri", "-o", f"{folder}/scan.nii.gz"])
        volume = nibabel.load(f"{folder}/scan.nii.gz")
        restored = volume.get_fdata()[..., 0]
    print("Voxels of", " × ".join(f"{side:.2f}" for side in volume.header.get_zooms()), "mm")

    visible = slice(len(head) // 2, -len(head) // 2)
    truth, zero_filled = (
        np.linalg.norm(centred(np.fft.ifft2, each), axis=0)[visible] for each in (full, measured)
    )
    images = {"zero-filled": zero_filled, "restored": restored}
    figure, axes = plt.subplots(
        1, 4, figsize=(11, 3.5), width_ratios=[1, 2, 2, 2], layout="constrained"
    )
    axes[0].imshow(np.log(abs(measured[0]) + 1e-8), cmap="gray", interpolation="nearest")
    axes[0].set(title="one coil's k-space", xticks=[], yticks=[])
    for panel, (title, image) in zip(
        axes[1:], [*images.items(), ("all lines", truth)], strict=True
    ):
        if title in images:
            psnr = 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
            print(title := f"{title}: {psnr:.1f} dB")
        panel.imshow(image, cmap="gray", vmin=0, vmax=truth.max())
        panel.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("mri_from_a_scanner_file.png")
