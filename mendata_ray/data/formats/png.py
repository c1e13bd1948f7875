"""The chunks of a PNG, for what Pillow cannot read or write."""

import struct
import zlib
from collections.abc import Container, Iterator

import numpy as np
from numpy import ndarray

SIGNATURE = b"\x89PNG\r\n\x1a\n"
TEXT = {b"tEXt", b"zTXt", b"iTXt"}
METADATA = TEXT | {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"eXIf", b"pHYs"}
_AFTER_HEADER = 33


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind of each, and all its bytes."""
    start = len(SIGNATURE)
    while start + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, start)
        yield kind, data[start : start + size + 12]
        start = len(data) if kind == b"IEND" else start + size + 12


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))


def without(data: bytes, kinds: Container[bytes]) -> bytes:
    return SIGNATURE + b"".join(chunk for kind, chunk in _chunks(data) if kind not in kinds)


def with_metadata(data: bytes, original: bytes, kinds: Container[bytes] = METADATA) -> bytes:
    metadata = b"".join(chunk for kind, chunk in _chunks(original) if kind in kinds)
    return data[:_AFTER_HEADER] + metadata + data[_AFTER_HEADER:]


def deep_colour(values: ndarray) -> bytes:
    """A PNG of (height, width, 2, 3 or 4) 16-bit values."""
    height, width, channels = values.shape
    header = struct.pack(">IIBB3x", width, height, 16, {2: 4, 3: 2, 4: 6}[channels])
    rows = values.astype(">u2", order="C").reshape(height, -1).view(np.uint8)
    pixels = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes(), 3)  # each row: no filter
    return SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", pixels) + _chunk(b"IEND", b"")
