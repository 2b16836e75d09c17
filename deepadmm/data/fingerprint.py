"""A digest of files' contents, which reads only a bounded amount of them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

# Saved runs hold these digests, so a change to these numbers needs a new format version.
_MAX_BYTES, _BLOCK = 2**28, 2**16


def fingerprint(paths: Sequence[Path]) -> str:
    """Hash the files' sizes and bytes in order. Moving or copying the files changes nothing.

    Above 256 MiB in all, it samples about that much in evenly spaced blocks, at least one a file.
    """
    sizes, digest = [path.stat().st_size for path in paths], hashlib.sha256()
    step = _BLOCK * max(-(-sum(sizes) // _MAX_BYTES), 1)
    for path, size in zip(paths, sizes, strict=True):
        digest.update(size.to_bytes(8, "little"))
        with path.open("rb") as file:
            for start in range(0, size, step):
                file.seek(start)
                digest.update(file.read(_BLOCK))
    return digest.hexdigest()
