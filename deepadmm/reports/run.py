"""The figures of a run: its atoms, an example, and its loss."""

import functools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from deepadmm.dictionaries import Dictionary
from deepadmm.io.patient import PatientFolder
from deepadmm.reports.figures import plain, save_figure

FIGURES = ("example.png", "atoms.png", "loss.png")
_MOST_ATOMS = 256


def draw_run(
    files: PatientFolder,
    example: dict[str, Tensor],
    dictionaries: tuple[Dictionary, ...],
    rows: list[dict[str, float]],
) -> None:
    figures = side_by_side(example), _atoms(dictionaries), _curves(rows)
    for name, figure in zip(FIGURES, figures, strict=True):
        files.write(name, functools.partial(save_figure, figure=figure))


def side_by_side(panels: dict[str, Tensor]) -> Figure:
    """Signals of one sample each, on the scale of the last: images if they have two axes."""
    arrays = {title: _real(values) for title, values in panels.items()}
    *_, last = arrays.values()
    figure = Figure(figsize=(4.5 * len(panels), 4.8 if last.ndim > 2 else 3), layout="constrained")
    low, high = (0, 1) if last.min() >= 0 and last.max() <= 1 else (last.min(), last.max())
    (row,) = figure.subplots(1, len(panels), squeeze=False)
    for axes, (title, values) in zip(row, arrays.items(), strict=True):
        axes.set_title(plain(title))
        if values.ndim <= 2:
            axes.plot(np.atleast_2d(values).T[:1000, :4], linewidth=0.8)
        else:
            _show(axes, (_as_image(values) - low) / (high - low))
    return figure


def _real(values: Tensor) -> np.ndarray:
    return values.detach().real.float().numpy()


def _as_image(values: np.ndarray) -> np.ndarray:
    """(channels, ...) as (H, W, 1 or 3): a volume's middle slice, the first of many channels."""
    values = values[:, values.shape[1] // 2] if values.ndim == 4 else values
    return np.moveaxis(values if len(values) == 3 else values[:1], 0, -1)


def _show(axes: Axes, image: np.ndarray) -> None:
    axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set_axis_off()


def _atoms(dictionaries: tuple[Dictionary, ...]) -> Figure:
    figure = Figure(figsize=(6 * len(dictionaries), 6), layout="constrained")
    for layer, dictionary in enumerate(dictionaries, start=1):
        axes = figure.add_subplot(1, len(dictionaries), layer)
        atoms = _real(dictionary.atoms())[:_MOST_ATOMS]
        peaks = np.abs(atoms).max(tuple(range(1, atoms.ndim)), keepdims=True)
        atoms = 0.5 + atoms / (2 * np.maximum(peaks, 1e-30))
        if atoms.ndim > 3 and atoms.shape[1] in (1, 3):
            axes.set_title(f"layer {layer}")
            _show(axes, _mosaic(np.stack([_as_image(atom) for atom in atoms])))
        else:
            axes.set_title(f"layer {layer}: one atom in each row")
            _show(axes, atoms.reshape(len(atoms), -1))
            axes.set_aspect("auto")
    return figure


def _mosaic(tiles: np.ndarray) -> np.ndarray:
    columns = math.ceil(math.sqrt(len(tiles)))
    padding = (0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)
    tiles = np.pad(tiles, padding, constant_values=1)
    return np.vstack([np.hstack(row) for row in tiles.reshape(-1, columns, *tiles.shape[1:])])


def _curves(rows: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(13, 3.5), layout="constrained")
    losses, scores, shares = figure.subplots(1, 3)
    steps = [row["step"] for row in rows]
    for name in rows[-1]:
        if name not in ("step", "seconds"):
            axes = losses if name.endswith("loss") else shares if "nonzero" in name else scores
            axes.plot(steps, [row.get(name) for row in rows], marker=".", label=name)
    for axes in (losses, scores, shares):
        axes.set_xlabel("step")
        if axes.lines:
            axes.legend()
    return figure
