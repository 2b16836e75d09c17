"""Saving matplotlib figures."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.files.atomic import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(path: PathLike, figure: "Figure") -> None:
    """Write ``figure`` atomically, in the format that the suffix names."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"{path}: a figure is written as .png, .svg or .pdf")
    with atomic_write(path) as temporary, warnings.catch_warnings():
        # A label in a script that the font lacks is drawn as boxes, with a warning per letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(temporary, format=kind, dpi=max(figure.dpi, 150))


def plain(text: object) -> str:
    """Escape a user's text, so that matplotlib draws it as it is.

    Dollar signs would start mathematics, and a leading underscore would hide a legend's entry.
    """
    escaped = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if escaped.startswith("_") else escaped
