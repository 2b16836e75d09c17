"""The flags that describe a measurement, and the flag that gives weights for the thresholds."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from deepadmm.cli.options import count

SCAN_FORMAT = "axes", "centred", "coil_images"


def add_measurement(parser: ArgumentParser) -> None:
    flag = parser.add_argument_group("measurement", "How the signals were measured.").add_argument
    flag("--mask", type=Path, metavar="FILE", help="an image or array, white or 1 where known")
    flag("--blur", type=Path, metavar="KERNEL", help="an array, or an image (scaled to sum to 1)")
    flag(
        "--border", choices=("circular", "valid"), help="the boundary of --blur (default: circular)"
    )
    flag("--scale", type=count, metavar="N", help="downsampled by block means, or after --blur")
    flag("--fourier", action="store_true", help="Fourier samples, at --mask if it is given")
    flag("--centred", action="store_true", help="with --fourier: frequency zero is in the middle")
    flag("--coils", type=Path, metavar="FILE", help="with --fourier: coil maps, (coils, *size)")
    flag("--matrix", type=Path, metavar="FILE", help="a (measurements, signal_size) matrix")
    flag("--measurement", type=Path, metavar="FILE", help="one saved by da.save or by a run")
    flag = parser.add_argument_group(
        "data term",
        "Without these flags, the measurement holds exactly. A file gives a value per sample.",
    ).add_argument
    flag("--weight", type=_number_or_file, help="the weight of --loss")
    flag("--loss", choices=("l2", "l1", "poisson"), help="the loss on the data (default: l2)")
    flag("--radius", type=_number_or_file, help="a bound on the error's norm, in place of --weight")


def add_scan_format(group: Any) -> None:
    """Add the flags in ``SCAN_FORMAT``, which say how a file stores its k-space."""
    group.add_argument(
        "--centred",
        "--centered",
        action="store_true",
        help="k-space is fftshift(fft2(ifftshift(image))) (default: in fastMRI and BART files)",
    )
    group.add_argument(
        "--axes",
        help="the order of the axes, such as HWC: S slices, T time, C coils, H rows, W columns, "
        "and D the readout of 3-D k-space (default: HW, SHW or SCHW, and CHW with --coils)",
    )
    group.add_argument(
        "--coil-images",
        action="store_true",
        help="the file holds each coil's complex image, whose centred FFT is the k-space",
    )


def add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        type=lambda text: None if text == "none" else Path(text),
        action="append",
        default=[],
        metavar="FILE",
        help="an array that multiplies the thresholds and broadcasts to the codes; "
        "repeat the flag for each layer, and write none for a layer without weights",
    )


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)
