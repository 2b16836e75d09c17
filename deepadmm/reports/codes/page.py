"""One self-contained HTML page with the rows that excite each atom most.

The labels travel in a JSON block, and the script adds them to the page as text nodes only. The
page's content security policy allows that one script, and no request to a network.
"""

import base64
import hashlib
import html
import json
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.labels import Labels

_LONGEST_LABEL = 1000


class Measure(NamedTuple):
    """One score, with its ``key`` in a table, its ``title`` and ``text`` for a reader."""

    key: str
    title: str
    value: float
    text: str
    definition: str


def render_page(
    *,
    title: str,
    measures: Sequence[Measure],
    notes: Sequence[str],
    rate_definition: str,
    histogram: tuple[np.ndarray, np.ndarray],
    rows: int,
    rates: np.ndarray,
    top: tuple[np.ndarray, np.ndarray],
    labels: Labels | None,
    context: int,
) -> str:
    """Return the page. ``top`` holds each atom's rows and codes, with -1 in unused rows."""
    top_rows, top_codes = top
    is_used = top_rows >= 0
    data = {
        "rowCount": rows,
        "edges": histogram[0].tolist(),
        "bins": histogram[1].tolist(),
        "firings": np.rint(rates * rows).astype(np.int64).tolist(),
        # The examples of atom j are those from starts[j] up to starts[j + 1].
        "starts": [0, *is_used.sum(1).cumsum().tolist()],
        "rows": top_rows[is_used].tolist(),
        "codes": [float(f"{code:.4g}") for code in top_codes[is_used].tolist()],
        "labels": None if labels is None else _windows(labels, top_rows[is_used], context),
    }
    script, style = _asset("page.js"), _asset("page.css")
    scores = (
        f"<div><dt>{html.escape(each.title)}</dt><dd><b>{html.escape(each.text)}</b>"
        f"{html.escape(each.definition)}</dd></div>"
        for each in measures
    )
    return Template(_asset("page.html")).substitute(
        policy=f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}",
        title=html.escape(title),
        size=f"{rows:,} rows, {len(rates):,} atoms",
        scores="\n".join(scores),
        notes="\n".join(f'<p class="note">{html.escape(note)}</p>' for note in notes),
        rate_definition=html.escape(rate_definition),
        style=style,
        script=script,
        # Without "<", no label can close the block or open a comment in it.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c"),
    )


def _windows(labels: Labels, rows: np.ndarray, context: int) -> dict[str, Any]:
    """Return the labels around ``rows``. Each distinct text and each row is stored only once.

    Example i has the text ``texts[ids[at[i]]]``, and its neighbours are next to it in ``ids``.
    """
    first, end = labels.sequence_of(rows)
    before, after = np.minimum(rows - first, context), np.minimum(end - 1 - rows, context)
    shown: list[int] = []
    covered = 0
    for low, high in sorted(zip((rows - before).tolist(), (rows + after).tolist(), strict=True)):
        shown += range(max(low, covered), high + 1)
        covered = max(covered, high + 1)
    numbers: dict[str, int] = {}
    ids = [numbers.setdefault(_shortened(labels[row]), len(numbers)) for row in shown]
    return {
        "texts": list(numbers),
        "ids": ids,
        "at": np.searchsorted(shown, rows).tolist(),
        "before": before.tolist() if context else None,
        "after": after.tolist() if context else None,
    }


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}…"


def _asset(name: str) -> str:
    return files("deepadmm.reports.codes").joinpath(name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
