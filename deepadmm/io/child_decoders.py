"""Decoders that run in a child process, because damaged data can crash them.

libjpeg prints from C and may end the process, and SciPy's ``.mat`` reader can segfault. The child
runs this file as a script, so the file must not import anything from the package.
"""

import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np


def decode_in_child(
    file: IO[bytes], decoder: str, *arguments: str
) -> tuple[Mapping[str, np.ndarray], list[str]]:
    """Run the decoder ``"jpeg"`` or ``"mat"`` on a file. Return its arrays and its warnings."""
    search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry)
    file.flush()
    with tempfile.TemporaryDirectory() as folder:  # a child that crashes cannot clean up
        child = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", os.path.abspath(__file__), decoder, *arguments],
            cwd=folder,
            env=os.environ | {"TMPDIR": folder, "PYTHONPATH": search_path},
            stdin=file,
            capture_output=True,
        )
    lines = child.stderr.decode(errors="replace").splitlines()
    if child.returncode:
        raise RuntimeError(lines[-1] if lines else "the decoder crashed")
    return np.load(io.BytesIO(child.stdout), allow_pickle=False), lines


def _jpeg(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Return the same arrays as ``huffman.quantised_blocks``, using libjpeg."""
    import jpeglib

    # The default, libjpeg 6b, reads neither arithmetic coding nor frames without Huffman tables.
    if "turbo210" in jpeglib.version.versions():
        jpeglib.version.set("turbo210")
    Path("source.jpg").write_bytes(file.read())  # jpeglib takes only a name
    jpeg = jpeglib.read_dct("source.jpg")
    jpeg.load()
    names = ("Y", "Cb", "Cr", "K")[: len(jpeg.samp_factor)]
    blocks = {str(position): getattr(jpeg, name) for position, name in enumerate(names)}
    return blocks | {"tables": jpeg.qt[jpeg.quant_tbl_no], "sampling": jpeg.samp_factor}


def _mat(file: IO[bytes], name: str) -> dict[str, np.ndarray]:
    from scipy.io import loadmat
    from scipy.sparse import issparse

    array = loadmat(file, variable_names=[name])[name]
    return {"array": array.toarray() if issparse(array) else array}


if __name__ == "__main__":
    source, archive = sys.stdin.buffer, io.BytesIO()
    source.seek(0)
    arrays = _jpeg(source) if sys.argv[1] == "jpeg" else _mat(source, sys.argv[2])
    np.savez(archive, **arrays)  # type: ignore[arg-type]
    sys.stdout.buffer.write(archive.getbuffer())
