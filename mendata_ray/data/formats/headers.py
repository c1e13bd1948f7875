"""What Pillow does not tell of how a WebP or an AVIF is coded, or does not write into a BMP."""

import re
import struct
from typing import NamedTuple


class Avif(NamedTuple):
    bits: int
    subsampling: str
    is_srgb: bool
    is_exact: bool  # as far as a header tells: it holds RGB, which only lossless coding does


def is_exact_webp(data: bytes) -> bool:
    start = 12
    while (kind := data[start : start + 4]) not in (b"VP8 ", b"VP8L", b""):
        size = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 8 + (16 if kind == b"ANMF" else size + size % 2)  # a frame holds further chunks
    return kind == b"VP8L"


def avif(data: bytes) -> Avif:
    # Its alpha has a coding too, which is monochrome: the flag 0x10.
    codings = [found[0] for found in re.findall(rb"av1C\x81.(.)", data, re.DOTALL)] or [0x0C]
    flags = next((x for x in codings if not x & 0x10), codings[0])
    bits = 12 if flags & 0x20 else 10 if flags & 0x40 else 8
    subsampling = {0: "4:4:4", 0x08: "4:2:2", 0x0C: "4:2:0"}.get(flags & 0x1C, "4:0:0")
    colours = re.search(rb"colrnclx(.{6})", data, re.DOTALL)
    primaries, transfer, matrix = struct.unpack(">3H", colours[1]) if colours else (2, 2, 2)
    return Avif(bits, subsampling, primaries in (1, 2) and transfer in (1, 2, 6, 13), matrix == 0)


def bmp_with_alpha(bmp: bytes) -> bytes:
    """Pillow writes a fourth byte for each pixel, but not the header that calls it alpha."""
    masks = struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    start = struct.pack("<2sI4xII", b"BM", len(bmp) + len(masks), 54 + len(masks), 40 + len(masks))
    return start + bmp[18:30] + struct.pack("<I", 3) + bmp[34:54] + masks + bmp[54:]
