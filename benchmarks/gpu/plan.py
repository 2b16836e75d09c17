"""The rows of the table, their targets, and the order and time limits of their variants."""

from collections.abc import Sequence
from typing import NamedTuple

# The whole command must end within four minutes, including start-up and writing the report.
SECONDS = 230


class Row(NamedTuple):
    """One measurement. ``pattern`` formats it, and ``aim`` is a harder goal than ``must_reach``."""

    title: str
    pattern: str
    must_reach: float
    aim: float

    def merit(self, figure: float) -> float:
        """Return the figure, with its sign chosen so that larger is better."""
        return figure if self.aim > self.must_reach else -figure

    def verdict(self, figure: float) -> str:
        if self.merit(figure) >= self.merit(self.aim):
            return "reaches the aim"
        return "passes" if self.merit(figure) >= self.merit(self.must_reach) else "misses"


class Variant(NamedTuple):
    """An ``optional`` variant runs where time allows, and does not fail if the time runs out."""

    name: str
    seconds: int
    optional: bool = False
    on_cpu: bool = False

    @property
    def row(self) -> str:
        return self.name.partition(":")[0]


# Each row is measured by the module with the same name.
ROWS = {
    "training": Row(
        "the share of a `denoise-v2` step in which the GPU is busy", "{:.1%}", 0.8, 0.95
    ),
    "solve": Row("the speed-up of `solve` over SPORCO, to 0.1% of the optimum", "{:.3g}×", 5, 20),
    "iterations": Row(
        "the time of fixed iterations divided by that of their products", "{:.3g}×", 2, 1.3
    ),
    "denoise": Row("the speed-up of `denoise` over a network of DnCNN's shape", "{:.3g}×", 1, 3),
}
COMPILE_STEP = Variant("training:compile-step", 340, optional=True)
VARIANTS = (
    Variant("iterations:float32", 25, on_cpu=True),
    Variant("iterations:tf32", 20),
    Variant("training:default", 45, on_cpu=True),
    Variant("training:graph", 40),
    Variant("solve:float32", 55, on_cpu=True),
    Variant("denoise:image", 40, on_cpu=True),
    Variant("training:graph-compile", 130, optional=True),
    Variant("denoise:batch", 40, optional=True),
    Variant("denoise:compile", 90, optional=True),
    Variant("iterations:tf32-compile", 60, optional=True),
    COMPILE_STEP,
)


def chosen(names: Sequence[str], device: str, *, compile_step: bool) -> list[Variant]:
    """Return the named variants, and the default variants of the named rows or of all rows."""

    def is_wanted(variant: Variant) -> bool:
        if variant.name in names or variant is COMPILE_STEP:
            return variant.name in names or compile_step
        return (not names or variant.row in names) and (device == "cuda" or variant.on_cpu)

    return [variant for variant in VARIANTS if is_wanted(variant)]


def default_seconds(variants: Sequence[Variant]) -> int:
    return SECONDS + COMPILE_STEP.seconds * (COMPILE_STEP in variants)


def time_limit(waiting: Sequence[Variant], seconds_left: float) -> float:
    """Return the time limit of the first waiting variant, with its share of any spare time."""
    first, *later = waiting
    if COMPILE_STEP in later:  # reserve its extra time, unless the total limit is short
        seconds_left = max(seconds_left - COMPILE_STEP.seconds, seconds_left / 4)
        later.remove(COMPILE_STEP)
    asked = first.seconds + sum(variant.seconds for variant in later)
    return min(seconds_left, first.seconds * max(seconds_left / asked, 1))
