"""WAV and FLAC files, read with soundfile."""

import re
from pathlib import Path

import numpy as np

from deepadmm.io.errors import FormatError, format_library, reading
from deepadmm.recordings.recording import Recording

SUFFIXES = (".wav", ".flac", ".w64", ".rf64")
# libsndfile reads what is left of a WAV file that was cut off, and only logs that it is short.
_SHORT_DATA = re.compile(r"^\s*data : (\d+) \(should be (\d+)\)", re.MULTILINE)
# A program that writes to a pipe cannot know the size, and states about 2 or 4 GiB.
_UNKNOWN_SIZES, _SLACK = (2**31, 2**32), 2**13


def open_audio(path: Path) -> Recording:
    """Open a file whose integer samples are scaled so that full scale is 1."""
    with path.open("rb") as file, reading(path, "audio file"):
        soundfile = format_library("soundfile", "an audio file", extra="recordings")
        if not file.peek(1):
            raise FormatError("the file is empty")
        about = soundfile.info(path)
        if short := _SHORT_DATA.search(about.extra_info):
            stated, found = map(int, short.groups())
            if stated > found and not any(0 < n - stated <= _SLACK for n in _UNKNOWN_SIZES):
                raise FormatError(f"it is truncated: it has {found:,} of {stated:,} bytes of audio")
        if not about.frames:
            raise FormatError("the recording has no samples")

    def source(start: int, stop: int) -> np.ndarray:
        with reading(path, "audio file"):
            values, _ = soundfile.read(path, start=start, stop=stop, always_2d=True)
            if len(values) < stop - start:
                raise FormatError(f"it is truncated at sample {start + len(values):,}")
        return values.T

    unknown = ("",) * about.channels
    return Recording(str(path), float(about.samplerate), unknown, unknown, about.frames, source)
