"""The statistics of a sweep: each variant's mean and confidence interval, and which is best."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import stats

Labels = tuple[str, ...]

# A sweep that names no score gets the first of these that its runs have.
_TITLES = {
    "val_accuracy": "accuracy",
    "val_psnr": "PSNR, dB",
    "val_nmse_db": "NMSE, dB",
    "val_loss": "loss",
}
COSTS = "parameters", "seconds", "processor_seconds"
_HIGHER = re.compile(r"val_(accuracy|psnr|ssim)")
_LOWER = re.compile(rf"val_(loss|objective|error|mae|mse|nmse_db|nonzero_\d+)|{'|'.join(COSTS)}")
_LEVEL = 0.95


@dataclass(frozen=True)
class Score:
    """A column of the results, and its direction."""

    name: str
    higher_is_better: bool

    @classmethod
    def named(cls, name: str) -> "Score":
        if not (_HIGHER.fullmatch(name) or _LOWER.fullmatch(name)):
            raise ValueError(
                f"score: it is not known whether a high {name!r} is good. "
                f"Write {{{name}: max}} or {{{name}: min}}."
            )
        return cls(name, bool(_HIGHER.fullmatch(name)))

    @classmethod
    def default(cls, columns: Collection[str]) -> "Score":
        return cls.named(next((name for name in _TITLES if name in columns), "val_loss"))

    @property
    def title(self) -> str:
        return _TITLES.get(self.name, self.name.removeprefix("val_"))


@dataclass(frozen=True)
class Estimate:
    """A score over the seeds that finished. With one seed, the spreads are NaN."""

    mean: float
    deviation: float
    count: int

    @property
    def margin(self) -> float:
        """Half the width of the mean's confidence interval, from Student's t."""
        quantile = stats.t.ppf((1 + _LEVEL) / 2, self.count - 1)
        return float(quantile * self.deviation / math.sqrt(max(self.count, 1)))

    def differs_from(self, other: "Estimate") -> bool:
        """Apply Welch's two-sided t-test."""
        if min(self.count, other.count) < 2:
            return False
        if self.deviation == other.deviation == 0:
            return self.mean != other.mean
        samples = self.mean, self.deviation, self.count, other.mean, other.deviation, other.count
        return bool(stats.ttest_ind_from_stats(*samples, equal_var=False).pvalue < 1 - _LEVEL)


@dataclass(frozen=True)
class Leaders:
    """``best`` has several variants if they tie, and none if fewer than two have a score."""

    best: list[Labels]
    runner_up: Labels | None = None
    is_separable: bool = False


class Comparison:
    """A sweep's runs, grouped into variants.

    Variants compete within a condition, which is a combination of the axes other than ``compare``.
    Without ``compare``, all of them compete, and the only condition is ``()``.
    """

    def __init__(
        self, rows: Sequence[dict[str, Any]], scores: Sequence[Score], compare: str | None
    ) -> None:
        runs = pd.DataFrame(rows)
        self.scores = list(scores) or [Score.default(runs.columns)]
        needed = [*runs, *(score.name for score in self.scores), *COSTS]
        runs = runs.reindex(columns=list(dict.fromkeys(needed)))
        columns = [name for name in runs if name.startswith("grid.")]
        self.axes = [name.removeprefix("grid.") for name in columns]
        self.searched = [name for name in runs if name.startswith("search.")]
        for name in self.searched:  # pandas would turn integers into floats beside a missing value
            runs[name] = pd.Series([row.get(name) for row in rows], dtype=object)
        self.competing_axes = [compare] if compare else self.axes
        self.condition_axes = [axis for axis in self.axes if axis not in self.competing_axes]
        self.runs: dict[Labels, pd.DataFrame] = dict(iter(runs.groupby(columns, sort=False)))
        self.methods = list(dict.fromkeys(map(self.method, self.runs)))
        self.conditions: dict[Labels, list[Labels]] = {}
        for variant in self.runs:
            self.conditions.setdefault(self._on(self.condition_axes, variant), []).append(variant)

    def method(self, variant: Labels) -> Labels:
        """Return the labels that tell a variant from those that it competes with."""
        return self._on(self.competing_axes, variant)

    def _on(self, axes: list[str], variant: Labels) -> Labels:
        return tuple(variant[self.axes.index(axis)] for axis in axes)

    def describe(self, condition: Labels) -> str:
        pairs = zip(self.condition_axes, condition, strict=True)
        return ", ".join(f"{axis} = {label}" for axis, label in pairs)

    def finished(self, variant: Labels) -> pd.DataFrame:
        return self.runs[variant].dropna(subset=self.scores[0].name)

    def estimate(self, variant: Labels, score: Score) -> Estimate:
        values = self.runs[variant][score.name].dropna().astype(float)
        # Rounding would give equal values a tiny deviation.
        deviation = 0.0 if len(values) > 1 and values.nunique() == 1 else values.std()
        return Estimate(values.mean(), deviation, len(values))

    def ranking(self, condition: Labels, score: Score) -> Leaders:
        found = {variant: self.estimate(variant, score) for variant in self.conditions[condition]}
        order = sorted(
            (variant for variant in found if not math.isnan(found[variant].mean)),
            key=lambda variant: found[variant].mean,
            reverse=score.higher_is_better,
        )
        if len(order) < 2:
            return Leaders([])
        first, second = found[order[0]], found[order[1]]
        best = [variant for variant in order if found[variant].mean == first.mean]
        return Leaders(best, order[1], first.differs_from(second))

    def style(self, score: Score) -> str:
        """Return the format of a score. Small values get more decimals."""
        if score.name in ("val_accuracy", "parameters"):
            return ".2%" if score.name == "val_accuracy" else ",.0f"
        means = (abs(self.estimate(variant, score).mean) for variant in self.runs)
        size = max((mean for mean in means if 0 < mean < math.inf), default=1)
        return ".2e" if size < 1e-4 else f".{max(2, 2 - math.floor(math.log10(size)))}f"

    def verdicts(self) -> Iterator[str]:
        """Yield a sentence or two for each condition, on its best variant and the runner-up."""
        score = self.scores[0]
        for condition in self.conditions:
            ranking = self.ranking(condition, score)
            if ranking.runner_up is None:
                continue
            pair = ranking.best[0], ranking.runner_up
            best, second = (" / ".join(self.method(variant)) for variant in pair)
            if min(self.estimate(variant, score).count for variant in pair) < 2:
                verdict = "One seed cannot show whether it is separable from"
            else:
                verdict = f"It is {'' if ranking.is_separable else 'not '}separable from"
            opening = f"With {self.describe(condition)}, the" if condition else "The"
            yield f"{opening} best is {best}. {verdict} the runner-up, {second}."
