"""The user's noisy frames, in the units in which ``restore`` will give them to the model."""

import itertools
import warnings
from pathlib import Path

import numpy as np

from deepadmm.data.sources.frames import Frames, read_frames
from deepadmm.io.images.stacks import Plane
from deepadmm.io.images.value_range import ValueRange, white_of
from deepadmm.jobs.finetune.images import Survey

# The number of held-out frames stops growing at this many.
_COUNTED = 40


class StretchedFrames(Frames):
    """Frames that are stretched to [0, 1] if they do not fill it. Missing values are filled in."""

    def white(self, plane: Plane) -> float:
        return white_of([plane])

    def scaled(self, number: int) -> tuple[np.ndarray, float, float]:
        plane = self.frames[number][1]
        units = ValueRange.of(plane, self.white(plane))
        return units.to_model(plane), units.black, units.span


def survey_frames(source: Path, key: str | None) -> Survey:
    """Count the first frames, and say whether most of them are in colour."""
    with warnings.catch_warnings(action="ignore"):  # Training gives the warnings.
        first = itertools.islice(read_frames(source, key), _COUNTED)
        colours = [len(plane.values) == 3 for _, plane in first]
    return Survey(len(colours), is_colour=2 * sum(colours) > len(colours))
