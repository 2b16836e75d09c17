"""Figures of the atoms of each layer, as image tiles, waveforms or rows."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from deepadmm.dictionaries.base import Dictionary

_MAX_ATOMS, _MAX_WAVEFORMS, _MAX_TRACES = 256, 64, 8


def atoms_figure(dictionaries: Sequence[Dictionary], shape: Sequence[int] | None = None) -> Figure:
    """Draw each layer's first atoms, scaled to their peaks. ``shape`` reshapes those of layer 1."""
    figure = Figure(figsize=(6 * len(dictionaries), 6), layout="constrained")
    for layer, dictionary in enumerate(dictionaries, start=1):
        axes = figure.add_subplot(1, len(dictionaries), layer)
        atoms = real_values(dictionary.atoms())[:_MAX_ATOMS]
        if layer == 1 and shape is not None:
            if math.prod(shape) != atoms[0].size:
                raise ValueError(f"atoms of {atoms[0].size} entries do not have shape {shape}")
            atoms = atoms.reshape(len(atoms), *[1] * (len(shape) < 3), *shape)
        peaks = np.abs(atoms).max(tuple(range(1, atoms.ndim)), keepdims=True)
        atoms = 0.5 + atoms / (2 * np.maximum(peaks, 1e-30))
        axes.set_title(f"layer {layer}")
        if atoms.ndim > 3 and atoms.shape[1] in (1, 3):
            show_image(axes, _mosaic(np.stack([as_image(atom) for atom in atoms])))
        elif atoms.ndim == 3 and len(atoms) <= _MAX_WAVEFORMS and atoms.shape[1] <= _MAX_TRACES:
            _draw_waveforms(axes, atoms)
        else:
            axes.set_title(f"layer {layer}: one atom in each row")
            show_image(axes, atoms.reshape(len(atoms), -1))
            axes.set_aspect("auto")
    return figure


def real_values(values: Tensor) -> np.ndarray:
    return values.detach().real.float().numpy(force=True)


def as_image(values: np.ndarray) -> np.ndarray:
    """Convert to (H, W, 1 or 3). Take a volume's middle slice, and the first channel unless RGB."""
    values = values[:, values.shape[1] // 2] if values.ndim == 4 else values
    return np.moveaxis(values if len(values) == 3 else values[:1], 0, -1)


def show_image(axes: Axes, image: np.ndarray) -> None:
    axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set_axis_off()


def _mosaic(tiles: np.ndarray) -> np.ndarray:
    columns = math.ceil(math.sqrt(len(tiles)))
    padding = (0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)
    tiles = np.pad(tiles, padding, constant_values=1)
    return np.vstack([np.hstack(row) for row in tiles.reshape(-1, columns, *tiles.shape[1:])])


def _draw_waveforms(axes: Axes, atoms: np.ndarray) -> None:
    """Draw the atoms in a grid, with a colour for each channel."""
    columns, taps = math.isqrt(len(atoms)), np.linspace(0, 0.9, atoms.shape[2])
    traces = [
        np.stack([index % columns + taps, 0.9 * trace - index // columns], 1)
        for index, atom in enumerate(atoms)
        for trace in atom
    ]
    colours = [f"C{channel}" for channel in range(atoms.shape[1])]
    axes.add_collection(LineCollection(traces, colors=colours, linewidths=1))
    axes.autoscale()
    axes.set_axis_off()
