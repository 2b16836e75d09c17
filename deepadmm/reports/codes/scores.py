"""The scores of a sparse coder, with their definitions, as text, as tables and as a figure."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from deepadmm.io.atomic import PathLike, write_atomically
from deepadmm.io.labels import Labels
from deepadmm.reports.codes.page import Measure, render_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAR_LENGTH = 40
_FIRING_RATE = "An atom's firing rate is the share of the rows in which its code is not zero."


class Outliers(NamedTuple):
    """A few rows whose norm is at least ``norm``, and their shares of the two sums of the FVU."""

    rows: int
    norm: float
    variance_share: float
    error_share: float
    fvu_without: float


@dataclass(frozen=True, eq=False)
class CodeScores:
    """What ``evaluate_codes`` returns. Printing it gives each score with its definition.

    Attributes:
        rows: The number of rows that were scored.
        fvu: The fraction of variance unexplained, ``Σ‖x − x̂‖² / Σ‖x − x̄‖²``, where x̄ is the mean
            of these rows. It is NaN if they are all equal.
        l0: The mean number of nonzero codes in a row.
        dead_atoms: The number of atoms whose code is zero in every row.
        firing_rates: The share of the rows in which each atom's code is not zero, (atoms,).
        top_rows: For each atom, the rows with its largest codes by magnitude, in falling order,
            (atoms, top). An atom that fires in fewer rows has -1 in the other places.
        top_codes: The atom's code in each of those rows, or 0, (atoms, top).
        outliers: None, unless a few rows with huge norms dominate the FVU. It then has the fields
            ``rows``, ``norm``, ``variance_share``, ``error_share`` and ``fvu_without``.
    """

    rows: int
    fvu: float
    l0: float
    dead_atoms: int
    firing_rates: np.ndarray = field(repr=False)
    top_rows: np.ndarray = field(repr=False)
    top_codes: np.ndarray = field(repr=False)
    outliers: Outliers | None
    _labels: Labels | None = field(repr=False)

    def __str__(self) -> str:
        lines = [f"{self.rows:,} rows, {len(self.firing_rates):,} atoms"]
        lines += [f"{each.title}: {each.text}. {each.definition}" for each in self._measures()]
        lines += [*self._notes(), _FIRING_RATE, f"{'firing rate':>20}  {'atoms':>7}"]
        edges, counts = self.histogram()
        names = ["0", *map(_interval, edges, edges[1:])]
        for name, count in zip(names, [self.dead_atoms, *counts], strict=True):
            bar = "#" * math.ceil(_BAR_LENGTH * count / max(self.dead_atoms, *counts))
            lines.append(f"{name:>20}  {count:>7,}  {bar}".rstrip())
        return "\n".join(lines)

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of the bins of firing rates, two to a decade, and the atoms in each.

        A bin includes its upper edge and not its lower one, so dead atoms are in no bin.
        """
        bins = math.floor(2 * math.log10(self.rows)) + 1
        edges = np.array([1 / 10 ** (step / 2) for step in range(bins, -1, -1)])
        places = np.searchsorted(edges, self.firing_rates[self.firing_rates > 0]) - 1
        return edges, np.bincount(places, minlength=bins)

    def table(self) -> pd.DataFrame:
        """Return every score and bin as a row, with the columns measure, value and definition."""
        lines: list[tuple[str, float, str]] = [
            ("rows", self.rows, "The number of rows that were scored."),
            ("atoms", len(self.firing_rates), "The number of atoms in the first dictionary."),
            *((each.key, each.value, each.definition) for each in self._measures()),
        ]
        edges, counts = self.histogram()
        for low, high, count in zip(edges, edges[1:], counts.tolist(), strict=False):
            meaning = f"The number of atoms with a firing rate in {_interval(low, high)}."
            lines.append((f"atoms_up_to_rate_{high:.3g}", count, f"{meaning} {_FIRING_RATE}"))
        if self.outliers is not None:
            meanings = [
                "The number of rows with huge norms, which dominate the FVU.",
                "The norm, less the model's mean, from which a row counts as one of them.",
                "Their share of the sum of squared distances from the mean of all rows.",
                "Their share of the sum of squared errors.",
                "The FVU of the other rows, about the mean of those rows.",
            ]
            keys = (f"outliers_{name}" for name in Outliers._fields)
            lines += zip(keys, self.outliers, meanings, strict=True)
        return pd.DataFrame(lines, columns=["measure", "value", "definition"], dtype=object)

    def atom_table(self) -> pd.DataFrame:
        """Return a row for each atom: its firing rate, then row_1, code_1, label_1 and so on."""
        columns = {"atom": np.arange(len(self.firing_rates)), "firing_rate": self.firing_rates}
        for rank, (rows, codes) in enumerate(zip(self.top_rows.T, self.top_codes.T, strict=True)):
            is_empty = rows < 0
            columns[f"row_{rank + 1}"] = pd.arrays.IntegerArray(rows.copy(), is_empty)
            columns[f"code_{rank + 1}"] = np.where(is_empty, np.nan, codes)
            if self._labels is not None:
                texts = [None if row < 0 else self._labels[row] for row in rows.tolist()]
                columns[f"label_{rank + 1}"] = pd.Series(texts, dtype=object)
        return pd.DataFrame(columns)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the histogram of firing rates."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 3.6), layout="constrained")
        axes, (edges, counts) = figure.add_subplot(), self.histogram()
        axes.bar(edges[:-1], counts, np.diff(edges), align="edge", edgecolor="white")
        title = ", ".join(f"{each.title} {each.text}" for each in self._measures())
        axes.set(xscale="log", xlabel="firing rate (share of rows)", ylabel="atoms", title=title)
        return figure

    def save_page(self, path: PathLike, *, context: int = 0, title: str = "Atoms") -> None:
        """Write one self-contained HTML page with the scores and each atom's top rows.

        ``context`` is the number of neighbouring labels to show on each side of a row's own.
        """
        if isinstance(context, bool) or not isinstance(context, int | np.integer) or context < 0:
            raise ValueError(f"context must be zero or a positive integer, got {context!r}")
        if context and self._labels is None:
            raise ValueError("context shows neighbouring labels, so give evaluate_codes the labels")
        page = render_page(
            title=title,
            measures=self._measures(),
            notes=self._notes(),
            rate_definition=_FIRING_RATE,
            histogram=self.histogram(),
            rows=self.rows,
            rates=self.firing_rates,
            top=(self.top_rows, self.top_codes),
            labels=self._labels,
            context=int(context),
        )
        write_atomically(path, page.encode(errors="backslashreplace"))

    def _measures(self) -> list[Measure]:
        fvu = (
            "The fraction of variance unexplained is the sum of squared errors, divided by the sum "
            "of squared distances of these rows from their own mean."
        )
        l0 = "L0 is the mean number of nonzero codes in a row."
        dead = "An atom is dead if its code is zero in every one of these rows."
        dead_text = f"{self.dead_atoms:,} ({self.dead_atoms / len(self.firing_rates):.1%})"
        fvu_text = "undefined, since the rows do not vary" if math.isnan(self.fvu) else None
        return [
            Measure("fvu", "FVU", self.fvu, fvu_text or f"{self.fvu:#.4g}", fvu),
            Measure("l0", "L0", self.l0, f"{self.l0:.2f}", l0),
            Measure("dead_atoms", "Dead atoms", self.dead_atoms, dead_text, dead),
        ]

    def _notes(self) -> list[str]:
        if (found := self.outliers) is None:
            return []
        return [
            f"Rows with huge norms dominate the FVU: {found.rows:,} of {self.rows:,}, with norms "
            f"of {found.norm:.4g} or more. They hold {found.variance_share:.1%} of the variance "
            f"and {found.error_share:.1%} of the error. Without them, the FVU is "
            f"{found.fvu_without:#.4g}. A transformer's first position often gives such rows."
        ]


def _interval(low: float, high: float) -> str:
    return f"({low:.3g}, {high:.3g}]"
