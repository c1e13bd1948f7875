"""Tar headers, read strictly and written quickly.

`tarfile` takes a cut between members, or a damaged header, for the end of the archive, and spends
longer on a header than it takes to decode a small image.
"""

import tarfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

BLOCK = 512
ZEROS = bytes(BLOCK)
MAX_EXTENSION = 2**20  # bytes of a long name or pax record
_FILES, _LINKS = b"0\x007", b"12S"  # a sparse file, like a link, has its bytes elsewhere


class DamagedTar(Exception):
    pass


class Member(NamedTuple):
    name: str
    start: int  # of its first header
    offset: int  # of its data
    size: int
    is_link: bool = False


def members(file: IO[bytes], start: int = 0, stop: int | None = None) -> Iterator[Member]:
    """Files and links from byte `start` to byte `stop`, or to a proper end of the archive.

    Only ever seeks forward. Archives that were joined end to end are read as one.
    """
    position, first, closing = start, start, 0
    extended: dict[bytes, bytes] = {}
    while position != stop:
        file.seek(position)
        header = file.read(BLOCK)
        if len(header) < BLOCK:
            if closing >= 2 and stop is None and not header:
                return
            raise DamagedTar(f"it is cut short before byte {position + BLOCK:,}")
        position += BLOCK
        if header == ZEROS:
            first, closing = position, closing + 1
            continue
        closing, kind = 0, header[156:157]
        try:
            _check(header)
            size = int(extended[b"size"]) if b"size" in extended else _number(header[124:136])
            if size < 0 or (kind in b"Lx" and size > MAX_EXTENSION):
                raise ValueError
            if kind == b"L":
                extended[b"path"] = file.read(size).rstrip(b"\0")
            elif kind == b"x":
                extended |= _pax_records(file.read(size))
        except ValueError:
            raise DamagedTar(f"there is no valid header at byte {position - BLOCK:,}") from None
        more: object = kind == b"S" and header[482]  # a sparse file's map may go on for many blocks
        while more:
            more, position = file.read(BLOCK)[504:505].strip(b"\0"), position + BLOCK
        offset, position = position, position + size + -size % BLOCK
        if kind in b"LKx":
            continue
        if kind in _FILES or kind in _LINKS:
            name = extended.get(b"GNU.sparse.name") or extended.get(b"path") or _name(header)
            is_link = kind in _LINKS or any(key.startswith(b"GNU.sparse.") for key in extended)
            yield Member(name.decode(errors="surrogateescape"), first, offset, size, is_link)
        first, extended = position, {}


def _number(field: bytes) -> int:
    return int.from_bytes(field[1:]) if field[0] == 0x80 else int(field.strip(b" \0") or b"0", 8)


def _check(header: bytes) -> None:
    # Adler-32 holds the sum of the bytes modulo 65521, and is ten times as fast as sum().
    total = (zlib.adler32(header) & 0xFFFF) - 1 - sum(header[148:156]) + 8 * ord(" ")
    if (total - _number(header[148:156])) % 65521:
        raise ValueError


def _name(header: bytes) -> bytes:
    name = header[:100].partition(b"\0")[0]
    if header[345] and header[257:263] == b"ustar\0":
        return header[345:500].partition(b"\0")[0] + b"/" + name
    return name


def _pax_records(data: bytes) -> dict[bytes, bytes]:
    records, position = {}, 0
    while position < len(data):
        space = data.index(b" ", position)
        end = position + int(data[position:space])
        if end <= space:
            raise ValueError
        key, _, value = data[space + 1 : end - 1].partition(b"=")
        records[key] = value
        position = end
    return records


_OWNER = b"0000644\0" + b"0000000\0" * 2
_TAIL = (b"0" + bytes(100) + b"ustar\x0000").ljust(BLOCK - 156, b"\0")
_CONSTANT_SUM = sum(_OWNER + b" " * 8 + _TAIL)
END = ZEROS * 2


LINK = "a link or a sparse file; pack with `tar --dereference --hard-dereference`, and without `-S`"


def header(name: str, size: int) -> bytes:
    """With no time or owner, so that equal contents give equal archives."""
    if name.isascii() and len(name) <= 100 and size < 8**11:
        raw, numbers = name.encode(), b"%011o\x0000000000000\0" % size
        checksum = b"%06o\0 " % (_CONSTANT_SUM + sum(raw) + sum(numbers))
        return raw.ljust(100, b"\0") + _OWNER + numbers + checksum + _TAIL
    info = tarfile.TarInfo(name)
    info.size = size
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")


def padding(size: int) -> bytes:
    return ZEROS[: -size % BLOCK]


def entry(name: str, data: bytes) -> bytes:
    return b"".join((header(name, len(data)), data, padding(len(data))))
