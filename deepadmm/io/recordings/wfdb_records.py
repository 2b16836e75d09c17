"""PhysioNet's WFDB records, read with wfdb.

That library also opens URLs. It is given only absolute paths, and only after every file that a
header names has been found in the header's own folder, so it never fetches anything.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from deepadmm.io.errors import FormatError, format_library, reading
from deepadmm.recordings.recording import Recording

HEADER_SUFFIX = ".hea"
_KIND = "WFDB record"
_NO_FILE = "~"


def header_of(path: Path) -> Path | None:
    """Return the header of a record, given that header or a ``.dat`` file beside it."""
    if path.suffix.lower() == HEADER_SUFFIX:
        return path
    is_data = path.suffix.lower() == ".dat" and path.with_suffix(HEADER_SUFFIX).is_file()
    return path.with_suffix(HEADER_SUFFIX) if is_data else None


def record_files(header: Path) -> list[Path]:
    """Return the header, and then its segments' headers and all the signal files."""
    files, parsed = [header], _read_header(header)
    parts = [] if hasattr(parsed, "segments") else [parsed]
    for segment in getattr(parsed, "segments", ()):
        if segment.name != _NO_FILE:
            files.append(_beside(header, segment.name + HEADER_SUFFIX))
            parts.append(_read_header(files[-1]))
    if any(hasattr(part, "segments") for part in parts):
        raise ValueError(f"{header}: a segment has segments of its own, which WFDB does not allow")
    names = (signal.file_name for part in parts for signal in part.signals)
    return files + [_beside(header, name) for name in dict.fromkeys(names) if name != _NO_FILE]


def open_record(header: Path) -> Recording:
    """Open a record in physical units. Invalid samples and missing segments are NaN."""
    record_files(header)
    parsed = _read_header(header)
    if not parsed.n_signals:
        raise ValueError(f"{header}: the record has no signals")
    if not parsed.fs > 0:
        raise ValueError(f"{header}: the sampling rate is {parsed.fs}")

    def read(start: int, stop: int | None) -> Any:
        with reading(header, _KIND):
            return _wfdb().read_record(_local(header), layout="uniform", start=start, stop=stop)

    # Reading the last frame shows a truncated file now. With no stated length, all of it is read.
    length = parsed.n_frames
    last = read(length - 1, length) if length else read(0, None)
    signals = last.metadata.signals
    if hasattr(parsed, "segments"):
        with reading(header, _KIND):
            signals = _wfdb().read_multi_segment_headers(_local(header)).signal_header.signals

    def source(start: int, stop: int) -> np.ndarray:
        return (read(start, stop).signals.values if length else last.signals.values[start:stop]).T

    return Recording(
        str(header),
        float(parsed.fs),
        tuple(signal.name or "" for signal in signals),
        tuple(signal.units or "" for signal in signals),
        length or len(last.signals.values),
        source,
    )


def _wfdb() -> Any:
    return format_library("wfdb", "a WFDB record", extra="recordings")


def _local(path: Path) -> str:
    name = os.path.abspath(path)
    if "::" in name:  # wfdb's file layer would take this for a chain of URLs
        raise FormatError("wfdb cannot open a path that contains '::'; rename it")
    return name


def _read_header(path: Path) -> Any:
    with path.open("rb"), reading(path, "WFDB header"):
        return _wfdb().read_header(_local(path))


def _beside(header: Path, name: str) -> Path:
    if Path(name).name != name or ":" in name or not header.with_name(name).is_file():
        raise ValueError(f"{header} names the file {name}, which is not in the same folder")
    return header.with_name(name)
