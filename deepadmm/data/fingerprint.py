"""A digest that tells whether files still hold the same data, at a bounded cost."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

# Saved runs hold these digests, so a change to these numbers needs a new format version.
_MOST_BYTES, _BLOCK = 2**28, 2**16


def fingerprint(paths: Sequence[Path]) -> str:
    """Of the files' sizes and bytes, in order, so that they may be moved or copied.

    Beyond 256 MiB in all, it reads evenly spaced blocks of about that much, and one of each file.
    """
    sizes, digest = [path.stat().st_size for path in paths], hashlib.sha256()
    step = _BLOCK * max(-(-sum(sizes) // _MOST_BYTES), 1)
    for path, size in zip(paths, sizes, strict=True):
        digest.update(size.to_bytes(8, "little"))
        with path.open("rb") as file:
            for start in range(0, size, step):
                file.seek(start)
                digest.update(file.read(_BLOCK))
    return digest.hexdigest()
