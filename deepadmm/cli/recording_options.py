"""The arguments for recordings that ``learn`` and ``encode`` share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from deepadmm.cli.options import positive


def add_recordings(parser: ArgumentParser) -> Any:
    """Add the flags, and return their group."""
    parser.add_argument(
        "more", type=Path, nargs="*", default=[], metavar="MORE", help="further recordings"
    )
    group = parser.add_argument_group("recordings", "For WAV, FLAC, WFDB, CSV and arrays in time.")
    group.add_argument(
        "--rate", type=positive, metavar="HZ", help="the sampling rate, if the file has none"
    )
    group.add_argument("--axes", help="an array's axes, TC or CT: T time and C channels")
    group.add_argument(
        "--channels", nargs="+", metavar="NAME", help="the channels to use, by name or from 0"
    )
    return group


def names_recordings(arguments: Namespace) -> bool:
    """Return whether one of these arguments says that the signals are recordings."""
    return (
        bool(arguments.more or arguments.rate or arguments.channels) or arguments.axes is not None
    )
