"""Laying out, labelling and saving matplotlib figures."""

import math
import warnings
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from deepadmm.io.atomic import PathLike, atomic_write

_PANELS_ACROSS = 4
_MAX_LABEL_LENGTH = 28


def check_figure_name(path: PathLike) -> str:
    """Return the format that the suffix names, or reject an unknown suffix."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path}: a figure is written as .png, .svg or .pdf")
    return kind


def save_figure(path: PathLike, figure: Figure) -> None:
    """Write ``figure`` atomically, in the format that the suffix names."""
    kind = check_figure_name(path)
    # matplotlib warns once for each character that the font lacks, and draws a box for it.
    quietly = warnings.catch_warnings(action="ignore", category=UserWarning)
    with atomic_write(path) as temporary, quietly:
        figure.savefig(temporary, format=kind, dpi=max(figure.dpi, 150))


def plain(text: object) -> str:
    """Escape a user's text, so that matplotlib draws it unchanged.

    A dollar sign would start mathtext, and a leading underscore would hide a legend entry.
    """
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped


def label(name: object) -> str:
    """Escape a name from the user's table, and shorten it to fit."""
    text = str(name)
    return plain(text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…")


def panels(count: int, *, height: float) -> tuple[Figure, list[Axes]]:
    """Create a figure with ``count`` panels in rows that are ``height`` inches tall."""
    across = min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    figure = Figure(figsize=(4.4 * across, height * down + 0.6), layout="constrained")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(count)]
