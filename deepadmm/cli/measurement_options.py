"""The flags that say how signals were measured, and those that weigh the thresholds."""

import dataclasses
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli.options import count

if TYPE_CHECKING:
    from deepadmm.jobs.measurement_files import MeasurementFiles


def add_measurement(parser: ArgumentParser) -> None:
    flag = parser.add_argument_group("measurement", "How the signals were seen.").add_argument
    flag("--mask", type=Path, metavar="FILE", help="an image or array, white or 1 where known")
    flag(
        "--blur", type=Path, metavar="KERNEL", help="an array, or an image that is scaled to sum 1"
    )
    flag("--border", choices=("circular", "valid"), help="of --blur (default: circular)")
    flag("--scale", type=count, metavar="N", help="smaller by N: block means, or after --blur")
    flag("--fourier", action="store_true", help="Fourier samples, at --mask if it is given")
    flag("--centred", action="store_true", help="with --fourier: frequency zero is in the middle")
    flag("--coils", type=Path, metavar="FILE", help="with --fourier: (coils, *size)")
    flag("--matrix", type=Path, metavar="FILE", help="(measurements, signal_size)")
    flag("--measurement", type=Path, metavar="FILE", help="one that da.save or a run wrote")
    flag = parser.add_argument_group(
        "data term",
        "Without one, the measurement holds exactly. An array gives each sample its own value.",
    ).add_argument
    flag("--weight", type=_number_or_file, help="the weight of --loss")
    flag("--loss", choices=("l2", "l1", "poisson"), help="(default: l2)")
    flag("--radius", type=_number_or_file, help="a bound on the error's norm, in place of --weight")


def add_weights(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weights",
        type=lambda text: None if text == "none" else Path(text),
        action="append",
        default=[],
        metavar="FILE",
        help="an array that multiplies the thresholds and broadcasts to the codes; "
        "repeat it for each layer, with none for a layer that has none",
    )


def measurement_files(arguments: Namespace) -> "MeasurementFiles":
    from deepadmm.jobs.measurement_files import MeasurementFiles

    names = (field.name for field in dataclasses.fields(MeasurementFiles))
    return MeasurementFiles(**{name: getattr(arguments, name) for name in names})


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)
