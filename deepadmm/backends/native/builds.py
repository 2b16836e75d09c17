"""The kernel's builds. ``setup.py`` reads this file, so it imports only the standard library."""

import zlib
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parent / "kernel"


class Build(NamedTuple):
    vector_bytes: int
    flags: tuple[str, ...]


# Widest first. Each is a separate library, so that the linker cannot mix their instructions.
BUILDS = {
    "avx512": Build(64, ("-mavx512bw", "-mavx512vl", "-mfma", "-mpopcnt")),
    "avx2": Build(32, ("-mavx2", "-mfma", "-mpopcnt")),
    "portable": Build(16, ()),
}


def file_name(build: str) -> str:
    return f"kernel-{build}.so"


def fingerprint() -> int:
    """Return a checksum of the C++ source that ignores line endings."""
    files = sorted([*SOURCE.glob("*.h"), *SOURCE.glob("*.cpp")])
    return zlib.crc32(b"".join(file.read_bytes().replace(b"\r", b"") for file in files))
