"""A JPEG entropy decoder in Python. It is used if jpeglib is missing.

It follows ITU-T T.81: annex B for the markers, F for sequential scans and G for progressive ones.
"""

import io
import itertools
import re
import struct
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from PIL import Image

from deepadmm.io.errors import FormatError

_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")
_RESTART = re.compile(rb"\xff+([\xd0-\xd7])")
_SEQUENTIAL, _PROGRESSIVE, _OTHER_FRAMES = (0xC0, 0xC1), 0xC2, b"\xc3\xc5\xc6\xc7\xc9\xca\xcb\xcd"
_HUFFMAN, _START, _END, _SCAN, _QUANTISATION, _INTERVAL = 0xC4, 0xD8, 0xD9, 0xDA, 0xDB, 0xDD
# Some cameras leave a few spare bytes before a marker. Many spare bytes indicate damage.
_MAX_SPARE_BYTES = 16
# The position in the file's zigzag order of each frequency of a block, row by row.
_ZIGZAG = np.argsort(
    sorted(range(64), key=lambda k: (k // 8 + k % 8, k // 8 if (k // 8 + k % 8) % 2 else k % 8))
)

# Each 16-bit value indexes the length and the symbol of the code that it starts with.
Codes = list[tuple[int, int]]


@dataclass
class _Component:
    """A component. ``values`` has 64 per block, in zigzag order, ``stride`` blocks per row."""

    down: int
    across: int
    table_number: int
    rows: int
    columns: int
    stride: int
    values: "array[int]"
    table: np.ndarray = field(default_factory=lambda: np.zeros(64))


def quantised_blocks(data: bytes) -> dict[str, np.ndarray]:
    """Return the (rows, columns, 8, 8) blocks of the components under the keys "0", "1" and so on.

    "tables" is (components, 8, 8). "sampling" is (components, 2), with the vertical factor first.
    """
    frame: dict[int, _Component] = {}
    codes: dict[int, Codes] = {}
    tables: dict[int, np.ndarray] = {}
    interval = position = 0
    progressive = False
    while (found := _MARKER.search(data, position)) and (marker := found[0][1]) != _END:
        position = found.end()
        if marker == _START:
            continue
        length = int.from_bytes(data[position : position + 2])
        segment, position = data[position + 2 : position + length], position + length
        if marker in (*_SEQUENTIAL, _PROGRESSIVE) and not frame:
            frame, progressive = _frame(segment), marker == _PROGRESSIVE
        elif marker in _OTHER_FRAMES:
            raise _needs_jpeglib("is not Huffman-coded")
        elif marker == _HUFFMAN:
            codes.update(_huffman_codes(segment))
        elif marker == _QUANTISATION:
            tables.update(_quantisation_tables(segment))
        elif marker == _INTERVAL:
            interval = int.from_bytes(segment)
        elif marker == _SCAN:
            codes = codes or _standard_codes()
            end = found.start() if (found := _MARKER.search(data, position)) else len(data)
            members = [(frame[n], c) for n, c in struct.iter_unpack("BB", segment[1:-3])]
            band = segment[-3:] if progressive else bytes([0, 63, 0])
            for component, _ in members:
                if not component.table.any():
                    component.table = tables[component.table_number]
            _decode_scan(data[position:end], members, codes, band, interval)
            position = end

    stored = {
        "tables": np.stack([c.table[_ZIGZAG].reshape(8, 8) for c in frame.values()]),
        "sampling": np.array([(c.down, c.across) for c in frame.values()]),
    }
    for index, c in enumerate(frame.values()):
        blocks = np.frombuffer(c.values, np.int16).reshape(-1, c.stride, 64)[: c.rows, : c.columns]
        stored[str(index)] = blocks[..., _ZIGZAG].reshape(c.rows, c.columns, 8, 8)
    return stored


def _needs_jpeglib(reason: str) -> FormatError:
    return FormatError(
        f"this JPEG file {reason}, so it needs the package jpeglib: run pip install jpeglib, "
        "which needs a C compiler here, or denoise the file with --model denoise"
    )


def _frame(segment: bytes) -> dict[int, _Component]:
    height, width = struct.unpack(">HH", segment[1:5])
    listed = [(n, *divmod(s, 16), t) for n, s, t in struct.iter_unpack("BBB", segment[6:])]
    widest, tallest = (max(entry[axis] for entry in listed) for axis in (1, 2))
    frame = {}
    for name, across, down, table in listed:
        rows, columns = -(-height * down // (8 * tallest)), -(-width * across // (8 * widest))
        stride = -(-columns // across) * across
        values = array("h", [0]) * (64 * stride * -(-rows // down) * down)
        frame[name] = _Component(down, across, table, rows, columns, stride, values)
    if len(frame) != len(listed):
        raise _needs_jpeglib("gives two components one name")
    return frame


def _quantisation_tables(segment: bytes) -> Iterator[tuple[int, np.ndarray]]:
    while segment:
        wide, number = divmod(segment[0], 16)
        table = np.frombuffer(segment, ">u2" if wide else "u1", 64, offset=1)
        yield number, table
        segment = segment[1 + table.nbytes :]


def _huffman_codes(segment: bytes) -> Iterator[tuple[int, Codes]]:
    while segment:
        lengths = [size for size, count in enumerate(segment[1:17], 1) for _ in range(count)]
        if sum(2.0**-length for length in lengths) > 1:
            raise ValueError("a Huffman table is not valid")
        codes: Codes = []
        for code in zip(lengths, segment[17 : 17 + len(lengths)], strict=True):
            codes += [code] * (1 << 16 - code[0])
        yield segment[0], codes
        segment = segment[17 + len(lengths) :]


def _standard_codes() -> dict[int, Codes]:
    """Return the tables of annex K, which Motion JPEG frames omit and Pillow writes by default."""
    Image.new("RGB", (1, 1)).save(encoded := io.BytesIO(), "JPEG")
    parts = encoded.getvalue().split(bytes([0xFF, _HUFFMAN]))[1:]
    return {n: c for part in parts for n, c in _huffman_codes(part[2 : int.from_bytes(part[:2])])}


def _decode_scan(
    data: bytes,
    members: list[tuple[_Component, int]],
    codes: dict[int, Codes],
    band: bytes,
    interval: int,
) -> None:
    first, last, (refining, shift) = band[0], min(band[1], 63), divmod(band[2], 16)
    units, pieces = _units([component for component, _ in members]), _RESTART.split(data)
    if any(marker[0] != 0xD0 + n % 8 for n, marker in enumerate(pieces[1::2])):
        raise ValueError("a restart marker is missing")
    for piece in pieces[::2]:
        bits, dc = _BitReader(piece), [0] * len(members)
        for member, start in itertools.chain.from_iterable(
            itertools.islice(units, interval or None)
        ):
            component, choice = members[member]
            values = component.values
            if not first and refining:
                values[start] |= bits.take(1) << shift
            elif not first:
                dc[member] += bits.signed(bits.symbol(codes[choice >> 4]))
                values[start] = dc[member] << shift
            if last:
                decode = bits.refine_band if refining else bits.read_band
                decode(codes[16 + choice % 16], values, start + max(first, 1), start + last, shift)
        if not 0 <= bits.size - bits.position < 8 * _MAX_SPARE_BYTES:
            raise ValueError("a scan does not end with its last block")
    if next(units, None):
        raise ValueError("a scan ends early")


def _units(members: list[_Component]) -> Iterator[list[tuple[int, int]]]:
    """Yield the blocks of each minimum coded unit, as (component index, offset in ``values``)."""
    c = members[0]
    if len(members) == 1:
        for row, column in itertools.product(range(c.rows), range(c.columns)):
            yield [(0, 64 * (row * c.stride + column))]
        return
    for row, column in itertools.product(range(-(-c.rows // c.down)), range(c.stride // c.across)):
        yield [
            (member, 64 * ((row * c.down + down) * c.stride + column * c.across + across))
            for member, c in enumerate(members)
            for down in range(c.down)
            for across in range(c.across)
        ]


class _BitReader:
    """Reads the bits between two restart markers."""

    def __init__(self, piece: bytes) -> None:
        piece = piece.rstrip(b"\xff").replace(b"\xff\x00", b"\xff")
        # Each window holds the 32 bits that start at one byte, so any code takes one look-up.
        windows = np.ndarray(len(piece) + 1, ">u4", piece + bytes(4), strides=(1,))
        self.windows = windows.astype(np.uint32).data
        self.position, self.size, self.eob_run = 0, 8 * len(piece), 0

    def take(self, count: int) -> int:
        position = self.position
        self.position += count
        return self.windows[position >> 3] >> 32 - (position & 7) - count & (1 << count) - 1

    def signed(self, count: int) -> int:
        value = self.take(count)
        return value if 2 * value >> count else value - (1 << count) + 1

    def symbol(self, codes: Codes) -> int:
        position = self.position
        length, symbol = codes[self.windows[position >> 3] >> 16 - (position & 7) & 0xFFFF]
        self.position += length
        return symbol

    def read_band(self, codes: Codes, values: "array[int]", k: int, last: int, shift: int) -> None:
        """Decode the leading bits of ``values[k : last + 1]``."""
        if self.eob_run:
            self.eob_run -= 1
            return
        while k <= last:
            zeros, size = divmod(self.symbol(codes), 16)
            if not size and zeros < 15:
                self.eob_run = (1 << zeros) + self.take(zeros) - 1 if zeros else 0
                return
            k += zeros + 1
            if k > last + 1:
                raise ValueError("a block has too many coefficients")
            if size:
                values[k - 1] = self.signed(size) << shift

    def refine_band(
        self, codes: Codes, values: "array[int]", k: int, last: int, shift: int
    ) -> None:
        """Decode one more bit of each value. Run lengths count only the values that are zero."""
        step = 1 << shift
        while k <= last:
            zeros, new = 64, 0
            if not self.eob_run:
                zeros, size = divmod(self.symbol(codes), 16)
                if size:
                    new = step if self.take(1) else -step
                elif zeros < 15:
                    zeros, self.eob_run = 64, (1 << zeros) + self.take(zeros)
            while k <= last:
                value, k = values[k], k + 1
                if value:
                    if self.take(1):
                        values[k - 1] += step if value > 0 else -step
                elif zeros:
                    zeros -= 1
                else:
                    values[k - 1] = new
                    break
        self.eob_run = max(self.eob_run - 1, 0)
