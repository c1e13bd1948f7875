"""The chunks of a PNG, which can be moved or left out without touching its pixels."""

import struct
from collections.abc import Container, Iterator

SIGNATURE = b"\x89PNG\r\n\x1a\n"
TEXT = {b"tEXt", b"zTXt", b"iTXt"}
METADATA = TEXT | {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"eXIf", b"pHYs"}
ANIMATION = {b"acTL", b"fcTL", b"fdAT"}
_AFTER_HEADER = 33


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind of each, and all its bytes."""
    start = len(SIGNATURE)
    while start + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, start)
        yield kind, data[start : start + size + 12]
        start = len(data) if kind == b"IEND" else start + size + 12


def without(data: bytes, kinds: Container[bytes]) -> bytes:
    return SIGNATURE + b"".join(chunk for kind, chunk in _chunks(data) if kind not in kinds)


def with_metadata(data: bytes, original: bytes) -> bytes:
    metadata = b"".join(chunk for kind, chunk in _chunks(original) if kind in METADATA)
    return data[:_AFTER_HEADER] + metadata + data[_AFTER_HEADER:]
