"""Opening HEIC files, through the optional pillow-heif."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from deepadmm.io import limits
from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import Refusal

# The brands of ISO media files that hold HEVC still images.
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def is_heic(path: PathLike) -> bool:
    with open(path, "rb") as file:
        start = file.read(12)
    return start[4:8] == b"ftyp" and start[8:] in _HEIC_BRANDS


def open_heic(path: PathLike) -> Any:
    if find_spec("pillow_heif") is None:
        raise Refusal("reading HEIC needs an extra: pip install 'deepadmm[heic]'")
    import pillow_heif

    file = pillow_heif.open_heif(Path(path).read_bytes(), convert_hdr_to_8bit=False)
    limits.check_pixels(*file.size[::-1])
    if len(file) > 1:
        raise Refusal(f"this HEIC file holds {len(file)} images; save each as its own file")
    return file
