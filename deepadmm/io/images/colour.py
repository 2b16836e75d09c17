"""ICC profiles, conversion between CMYK and sRGB, and colour spaces that are given by numbers.

HEIC's nclx box and PNG's cICP chunk hold the code points (CICP) of ITU-T H.273. PNG's older cHRM
and gAMA chunks hold chromaticities and an exponent. A PNG output keeps all of these, and the other
formats get an equivalent ICC profile.
"""

import struct
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, format_library

_D65, _C = (0.3127, 0.3290), (0.310, 0.316)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
# Each code of colour primaries gives x and y of white, red, green and blue, in cHRM's order.
_PRIMARIES = {
    1: (*_D65, 0.640, 0.330, 0.300, 0.600, 0.150, 0.060),  # BT.709 and sRGB
    4: (*_C, 0.670, 0.330, 0.210, 0.710, 0.140, 0.080),  # BT.470 M
    5: (*_D65, 0.640, 0.330, 0.290, 0.600, 0.150, 0.060),  # BT.601 with 625 lines
    6: (*_D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070),  # BT.601 with 525 lines
    7: (*_D65, 0.630, 0.340, 0.310, 0.595, 0.155, 0.070),  # SMPTE 240M
    8: (*_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),  # generic film
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),  # BT.2020
    11: (0.314, 0.351, *_P3),  # DCI-P3
    12: (*_D65, *_P3),  # Display P3
    22: (*_D65, 0.630, 0.340, 0.295, 0.605, 0.155, 0.077),  # EBU 3213
}
# Each code of transfer characteristics gives (γ, a, k, d). The linear light of a sample v is v / k
# if v < d, and ((v + a) / (1 + a)) ** γ otherwise.
_CURVES = {
    **dict.fromkeys((1, 6, 11, 12, 14, 15), (1 / 0.45, 0.099, 4.5, 0.081)),  # BT.709 and others
    4: (2.2, 0.0, 1.0, 0.0),
    5: (2.8, 0.0, 1.0, 0.0),
    7: (1 / 0.45, 0.1115, 4.0, 0.0912),  # SMPTE 240M
    8: (1.0, 0.0, 1.0, 0.0),
    13: (2.4, 0.055, 12.92, 0.04045),  # sRGB
}
_HDR = {16: "HDR (PQ)", 18: "HDR (HLG)"}
_SRGB_PRIMARIES, _SRGB_CURVE, _UNSPECIFIED = 1, 13, (0, 2)
_SRGB_CODES = bytes([_SRGB_PRIMARIES, _SRGB_CURVE, 0, 1])
_CHUNK_BYTES = {b"cICP": 4, b"cHRM": 32, b"gAMA": 4, b"mDCV": 24, b"cLLI": 8}
_PNG_UNIT = 100_000
_CURVE_POINTS = 1024
_SIGNATURES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
# Relative colorimetric with black-point compensation maps paper to white and full ink to black.
_RELATIVE_COLORIMETRIC = 1
_BLACK_POINT_COMPENSATION = 0x2000


class ColourTags(NamedTuple):
    """The PNG chunks that specify a colour space other than sRGB, by chunk name."""

    chunks: Mapping[bytes, bytes]

    @property
    def name(self) -> str:
        if codes := self.chunks.get(b"cICP"):
            return _HDR.get(codes[1], f"CICP {'/'.join(map(str, codes))}")
        return "chromaticities and gamma"

    def profile(self, channels: int) -> bytes | None:
        """Build an equivalent ICC profile. Return None unless a matrix and a curve suffice."""
        points, curve = self._points_and_curve()
        if points is None or curve is None or min(points[1::2]) <= 0:
            return None
        exponent, offset, slope, knee = curve
        samples = np.linspace(0, 1, _CURVE_POINTS)
        power = ((samples + offset) / (1 + offset)) ** exponent
        light = np.where(samples < knee, samples / slope, power)
        white, *primaries = ((x, y, 1.0) for x, y in zip(points[::2], points[1::2], strict=True))
        imagecodecs = format_library("imagecodecs", "an image whose colour space is not sRGB")
        try:
            profile = imagecodecs.cms_profile(
                "gray" if channels == 1 else "rgb",
                whitepoint=white,
                primaries=sum(primaries, ()),
                transferfunction=(65535 * light).round().astype(np.uint16),
            )
        except imagecodecs.CmsError:  # the primaries span no triangle
            return None
        return bytes(profile)

    def _points_and_curve(self) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
        if codes := self.chunks.get(b"cICP"):
            is_full_range = codes[3]
            return _PRIMARIES.get(codes[0]), _CURVES.get(codes[1]) if is_full_range else None
        points: tuple[float, ...] = _PRIMARIES[_SRGB_PRIMARIES]
        if b"cHRM" in self.chunks:
            points = tuple(n / _PNG_UNIT for n in struct.unpack(">8I", self.chunks[b"cHRM"]))
        gamma = int.from_bytes(self.chunks.get(b"gAMA", b"")) / _PNG_UNIT
        # Programs write the gamma 1/2.2 for the sRGB curve.
        is_srgb = not gamma or abs(1 / gamma - 2.2) < 0.03
        return points, _CURVES[_SRGB_CURVE] if is_srgb else (1 / gamma, 0.0, 1.0, 0.0)


def from_nclx(nclx: Mapping[str, Any] | None) -> ColourTags | None:
    """Convert an nclx box. The decoder has applied its matrix and range, giving full-range RGB."""
    if not nclx:
        return None
    primaries, curve = nclx["color_primaries"], nclx["transfer_characteristics"]
    primaries = _SRGB_PRIMARIES if primaries in _UNSPECIFIED else primaries
    curve = _SRGB_CURVE if curve in _UNSPECIFIED else curve
    codes = bytes([primaries, curve, 0, 1])
    return None if codes == _SRGB_CODES else ColourTags({b"cICP": codes})


def from_png(path: PathLike) -> ColourTags | None:
    """Read a PNG's colour chunks. cICP overrides iCCP and sRGB, which override cHRM and gAMA."""
    chunks, names = {}, set()
    with open(path, "rb") as file:
        file.seek(8)
        while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
            length, name = struct.unpack(">I4s", head)
            end = file.tell() + length + 4
            names.add(name)
            if _CHUNK_BYTES.get(name) == length:
                chunks[name] = file.read(length)
            file.seek(end)
    if codes := chunks.get(b"cICP"):
        is_plain = codes == _SRGB_CODES and b"iCCP" not in names
        return None if is_plain else ColourTags(chunks)
    if names & {b"iCCP", b"sRGB"}:
        return None
    tags = ColourTags(chunks)
    points, curve = tags._points_and_curve()
    has_srgb_primaries = np.allclose(points or (), _PRIMARIES[_SRGB_PRIMARIES], atol=0.002)
    return None if has_srgb_primaries and curve == _CURVES[_SRGB_CURVE] else tags


def profile_for(profile: bytes | None, channels: int) -> bytes | None:
    """Return ``profile``, or None if it describes a different number of channels."""
    space = profile[16:20] if profile else None
    mismatched = space in _SIGNATURES.values() and space != _SIGNATURES[channels]
    return None if mismatched else profile or None


@cache
def srgb_profile() -> bytes:
    return bytes(_imagecodecs().cms_profile("srgb"))


def cmyk_to_srgb(cmyk: np.ndarray, ink_profile: bytes) -> np.ndarray:
    if cmyk.dtype.kind != "u":
        raise FormatError(f"CMYK of type {cmyk.dtype} is not read; save it as 8-bit or 16-bit")
    try:
        return convert_cmyk(cmyk, ink_profile)
    except _imagecodecs().CmsError:
        raise FormatError("the CMYK colour profile is damaged; save the image as RGB") from None


def is_reversible(ink_profile: bytes) -> bool:
    """Return True if the profile also has the table that converts back to CMYK."""
    try:
        convert_cmyk(np.zeros((2, 2, 3), np.uint8), ink_profile)
    except _imagecodecs().CmsError:
        return False
    return True


def _imagecodecs() -> Any:
    return format_library("imagecodecs", "a CMYK colour profile")


def convert_cmyk(samples: np.ndarray, ink_profile: bytes) -> np.ndarray:
    """Convert integer CMYK (H, W, 4) to sRGB (H, W, 3) of the same type, or the reverse."""
    profiles = {"cmyk": ink_profile, "rgb": srgb_profile()}
    source, target = ("cmyk", "rgb") if samples.shape[2] == 4 else ("rgb", "cmyk")
    return _imagecodecs().cms_transform(
        np.ascontiguousarray(samples),
        profiles[source],
        profiles[target],
        colorspace=source,
        outcolorspace=target,
        planar=False,
        outplanar=False,
        intent=_RELATIVE_COLORIMETRIC,
        flags=_BLACK_POINT_COMPENSATION,
    )
