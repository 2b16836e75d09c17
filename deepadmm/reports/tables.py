"""The tables and figures that ``deepadmm lasso``, ``pca`` and ``quantile`` write."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from deepadmm.reports.figures import label, panels

if TYPE_CHECKING:
    from deepadmm.estimators import RegionalQuantileRegressor

_MAX_PANELS, _MAX_BARS, _MAX_CURVES = 24, 15, 5
# The colour scale ends this far above the best score. The empty model would otherwise dominate it.
_SCORE_RANGE = 0.1
_ROUNDING = 1e-12
_SUMMARY = ["response", "predictor", "effect", "standardized_effect"]


def bars_figure(
    values: np.ndarray, titles: Sequence[str], names: Sequence[str], caption: str
) -> Figure:
    """Plot the largest nonzero entries of each row of ``values`` (titles, names) in a panel."""
    figure, grid = panels(min(len(values), _MAX_PANELS), height=3.4)
    for axes, title, row in zip(grid, titles, values, strict=False):
        nonzero = np.count_nonzero(row)
        largest = np.argsort(-np.abs(row), kind="stable")[: min(nonzero, _MAX_BARS)]
        axes.barh(range(len(largest)), row[largest])
        axes.set_yticks(range(len(largest)), [label(names[index]) for index in largest])
        axes.invert_yaxis()
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_title(f"{label(title)}\n{len(largest)} largest of {nonzero} nonzero", fontsize=10)
    omitted = f" (the first {len(grid)} of {len(values)})" * (len(values) > len(grid))
    figure.supxlabel(caption + omitted, fontsize=9, wrap=True)
    return figure


def level_name(level: float) -> str:
    return f"q{level:.12g}"


def effects_table(
    slopes: np.ndarray, levels: np.ndarray, X: pd.DataFrame, Y: pd.DataFrame
) -> pd.DataFrame:
    """List the nonzero curves of ``slopes`` (levels, p, m), sorted by response and strength.

    ``effect`` is the mean of a curve, and the last columns hold its values at the levels.
    ``standardized_effect`` is the effect in standard deviations of both variables.
    """
    varies = np.ptp(X.to_numpy(), axis=0)[:, None] * np.ptp(Y.to_numpy(), axis=0) > 0
    predictors, responses = np.nonzero(slopes.any(axis=0) & varies)
    curves = slopes[:, predictors, responses]
    effect = curves.mean(axis=0)
    standardized = effect * X.std().to_numpy()[predictors] / Y.std().to_numpy()[responses]
    summary = (Y.columns[responses], X.columns[predictors], effect, standardized)
    columns = dict(zip(_SUMMARY, summary, strict=True))
    columns |= {level_name(level): curve for level, curve in zip(levels, curves, strict=True)}
    strength = np.abs(curves).mean(axis=0) * X.std().to_numpy()[predictors]
    return pd.DataFrame(columns).iloc[np.lexsort((-strength, responses))]


def crossings_table(
    predicted: np.ndarray, levels: ArrayLike, rows: pd.Index, responses: Sequence[str]
) -> pd.DataFrame:
    """List the rows and responses for which ``predicted`` (levels, n, m) decreases with the level.

    The largest decrease is ``gap``, and runs from ``lower_level`` to ``upper_level``.
    """
    falls = np.maximum.accumulate(predicted, axis=0) - predicted
    row, response = np.nonzero(falls.max(axis=0) > _ROUNDING * np.abs(predicted).max(axis=0))
    upper, places = falls[:, row, response].argmax(axis=0), np.arange(len(predicted))[:, None]
    lower = np.where(places < upper, predicted[:, row, response], -np.inf).argmax(axis=0)
    columns = {
        "response": np.array(responses, dtype=object)[response],
        "lower_level": np.asarray(levels)[lower],
        "upper_level": np.asarray(levels)[upper],
        "gap": falls[upper, row, response],
    }
    return pd.DataFrame(columns, rows[row])


def curves_figure(effects: pd.DataFrame, levels: np.ndarray) -> Figure:
    """Plot the strongest curves of ``effects_table``, in one panel per response."""
    if effects.empty:
        return _notice("No predictor has an effect.")
    peaks = effects.standardized_effect.abs().groupby(effects.response, sort=False).max()
    shown = peaks.index[peaks.index.isin(peaks.nlargest(_MAX_PANELS).index)]
    figure, grid = panels(len(shown), height=2.6)
    for axes, response in zip(grid, shown, strict=True):
        own = effects[effects.response == response]
        axes.axhline(0, color="grey", linewidth=0.6)
        for _, row in own.head(_MAX_CURVES).iterrows():
            curve = row.drop(_SUMMARY).to_numpy(float)
            axes.plot(np.sort(levels), curve, marker=".", label=label(row.predictor))
        cut = f": the strongest {_MAX_CURVES} of {len(own)}" if len(own) > _MAX_CURVES else ""
        axes.set_title(label(response) + cut, fontsize="medium")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="x-small", frameon=False)
    figure.supxlabel("quantile τ")
    figure.supylabel("total effect")
    if len(shown) < len(peaks):
        figure.suptitle(f"The {len(shown)} of {len(peaks)} responses with the strongest effects")
    return figure


def tuning_figure(model: "RegionalQuantileRegressor") -> Figure:
    """Plot the score and the model size for each pair of alphas that was tried."""
    if model.tuning_ is None:
        return _notice("Both alphas were given, so nothing was tuned.")
    trials = pd.DataFrame(model.tuning_)
    scores = trials.pivot_table("score", "alpha_rank", "alpha_group").iloc[::-1, ::-1]
    ranks, groups = scores.index, scores.columns
    size = (max(3 + 0.65 * len(groups), 6.5), max(1.8 + 0.5 * len(ranks), 3.5))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    excess = (scores - trials.score.min()).clip(upper=_SCORE_RANGE)
    image = axes.imshow(excess, cmap="summer", vmin=0, vmax=_SCORE_RANGE, aspect="auto")
    name = "log of the held-out check loss" if model.criterion == "cv" else "information criterion"
    figure.colorbar(image, extend="max", label=f"{name},\nabove the best")
    for trial in trials.itertuples():
        cell = groups.get_loc(trial.alpha_group), ranks.get_loc(trial.alpha_rank)
        size_of_model = f"{trial.rank:.2g}\n{trial.n_selected:.0f}"
        chosen = (trial.alpha_rank, trial.alpha_group) == (model.alpha_rank_, model.alpha_group_)
        box = {"facecolor": "white", "edgecolor": "crimson", "linewidth": 2} if chosen else None
        axes.text(*cell, size_of_model, ha="center", va="center", fontsize="small", bbox=box)
    axes.set_xticks(range(len(groups)), [f"{alpha:.2g}" for alpha in groups], fontsize="small")
    axes.set_yticks(range(len(ranks)), [f"{alpha:.2g}" for alpha in ranks], fontsize="small")
    axes.set(xlabel="alpha_group", ylabel="alpha_rank")
    averaged = ", mean of the folds" if model.criterion == "cv" else ""
    title = f"Rank (top), number of effects (bottom){averaged}\nboxed: chosen; blank: not tried"
    axes.set_title(title, fontsize="medium")
    return figure


def _notice(text: str) -> Figure:
    figure = Figure(figsize=(6, 1.5))
    figure.text(0.5, 0.5, text, ha="center", va="center")
    return figure
