"""The kernel's builds. ``setup.py`` reads this file too, so it imports only Python's own."""

import zlib
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parent / "kernel"


class Build(NamedTuple):
    vector_bytes: int
    flags: tuple[str, ...]


# Each is a library of its own, so that no linker can mix their instructions. Widest first.
BUILDS = {
    "avx512": Build(64, ("-mavx512bw", "-mavx512vl", "-mfma", "-mpopcnt")),
    "avx2": Build(32, ("-mavx2", "-mfma", "-mpopcnt")),
    "portable": Build(16, ()),
}


def file_name(build: str) -> str:
    return f"kernel-{build}.so"


def fingerprint() -> int:
    """A checksum of the source, whatever its line endings."""
    files = sorted([*SOURCE.glob("*.h"), *SOURCE.glob("*.cpp")])
    return zlib.crc32(b"".join(file.read_bytes().replace(b"\r", b"") for file in files))
