"""The script that ``read_jpeg`` runs: a JPEG file in, an ``.npz`` on standard output."""

import io
import sys

import jpeglib
import numpy as np


def main(path: str) -> None:
    """Write each component's quantised blocks, in order, with ``tables`` and ``sampling``."""
    # The default, libjpeg 6b, reads neither arithmetic coding nor frames without Huffman tables.
    if "turbo210" in jpeglib.version.versions():
        jpeglib.version.set("turbo210")
    jpeg = jpeglib.read_dct(path)
    jpeg.load()
    names = ("Y", "Cb", "Cr", "K")[: len(jpeg.samp_factor)]
    blocks = [getattr(jpeg, name) for name in names]
    archive = io.BytesIO()
    np.savez(archive, *blocks, tables=jpeg.qt[jpeg.quant_tbl_no], sampling=jpeg.samp_factor)
    sys.stdout.buffer.write(archive.getbuffer())


if __name__ == "__main__":
    main(sys.argv[1])
