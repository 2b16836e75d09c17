"""The user's noisy frames, in the units in which ``restore`` will give them to the model."""

import itertools
import warnings
from pathlib import Path

from deepadmm.data.sources.frame_checks import Frame
from deepadmm.data.sources.frames import Frames, read_frames
from deepadmm.io.images.value_range import ValueRange
from deepadmm.jobs.finetune.images import Survey

# The number of held-out frames stops growing at this many.
_COUNTED = 40


class StretchedFrames(Frames):
    """Frames that are stretched to [0, 1] if they do not fill it."""

    def value_range(self, frame: Frame) -> ValueRange:
        return ValueRange.of(frame.plane, frame.white)


def survey_frames(source: Path, key: str | None) -> Survey:
    """Count the first frames, and say whether most of them are in colour."""
    with warnings.catch_warnings(action="ignore"):  # Training gives the warnings.
        first = itertools.islice(read_frames(source, key), _COUNTED)
        colours = [len(frame.plane.values) == 3 for frame in first]
    return Survey(len(colours), is_colour=2 * sum(colours) > len(colours))
