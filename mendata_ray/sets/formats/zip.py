"""Zip archives, listed once and then read by offset.

`zipfile` would parse the whole directory again for each piece, and inflates some methods without
any limit.
"""

import bz2
import stat
import struct
import zipfile
import zlib
from contextlib import suppress
from typing import IO

from mendata_ray.sets.samples.sources import File

LINK = "it is a link"
_HEADER = struct.Struct("<4s22xHH")
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2)
_ENCRYPTED, _UTF_8 = 0x1, 0x800


class DamagedZip(Exception):
    pass


def members(file: IO[bytes], in_code_page: bool = False) -> list[File]:
    """In the order of storage. A folder's path ends in a slash."""
    try:
        with zipfile.ZipFile(file) as archive:
            infos = sorted(archive.infolist(), key=lambda info: info.header_offset)
    except (zipfile.BadZipFile, ValueError, NotImplementedError, struct.error) as error:
        raise DamagedZip(f"its directory is missing or corrupt ({error})") from None
    # If the start of the file is missing, `zipfile` shifts every offset, and says nothing.
    if infos and infos[0].header_offset < 0:
        raise DamagedZip("its start is missing")
    # In a code page, two bytes may pass for UTF-8, and the second of a character for a backslash.
    has_slashes = any("/" in info.filename for info in infos)
    return [
        File(
            i.filename if in_code_page and has_slashes else _name(i, in_code_page),
            i.file_size,
            (i.header_offset, i.compress_size, i.compress_type, i.CRC),
            _problem(i),
        )
        for i in infos
    ]


def name_in_code_page(file: IO[bytes]) -> str | None:
    """A name that is not UTF-8, as CP437 spells it. The zip does not say what Windows meant."""
    with zipfile.ZipFile(file) as archive:
        return next((i.filename for i in archive.infolist() if _as_utf_8(i) is None), None)


class CodePageInfo(zipfile.ZipInfo):
    """Writes such a name with the bytes that it had, whichever code page they were in."""

    def _encodeFilenameFlags(self) -> tuple[bytes, int]:
        with suppress(UnicodeError):
            return self.filename.encode("cp437"), self.flag_bits
        return self.filename.encode(), self.flag_bits | _UTF_8


def _as_utf_8(info: zipfile.ZipInfo) -> str | None:
    with suppress(UnicodeError):  # macOS and Linux write UTF-8 without saying so
        return info.filename if info.flag_bits & _UTF_8 else info.filename.encode("cp437").decode()
    return None


def _name(info: zipfile.ZipInfo, in_code_page: bool) -> str:
    return ((not in_code_page and _as_utf_8(info)) or info.filename).replace("\\", "/")


def _problem(info: zipfile.ZipInfo) -> str | None:
    if info.flag_bits & _ENCRYPTED:
        return "it is encrypted; unpack the archive first"
    if info.compress_type not in _METHODS:
        return f"its compression (method {info.compress_type}) is unusual; unpack the archive first"
    if info.compress_size > 2 * info.file_size + 2**10:
        return "the archive gives it impossible sizes"
    return LINK if stat.S_ISLNK(info.external_attr >> 16) else None


def read(file: IO[bytes], member: File) -> bytes:
    """Never more than the size that the directory gave."""
    offset, stored, method, checksum = member.at
    try:
        file.seek(offset)
        magic, *lengths = _HEADER.unpack(file.read(_HEADER.size))
        file.read(sum(lengths))
        data = file.read(stored)
    except (struct.error, OverflowError, ValueError):
        raise DamagedZip(f"`{member.path}` is cut short") from None
    if method != zipfile.ZIP_STORED:
        inflater = bz2.BZ2Decompressor() if method == zipfile.ZIP_BZIP2 else zlib.decompressobj(-15)
        try:
            data = inflater.decompress(data, member.size + 1)
        except (zlib.error, OSError):
            raise DamagedZip(f"`{member.path}` is corrupt") from None
    if (magic, len(data), zlib.crc32(data)) != (b"PK\3\4", member.size, checksum):
        raise DamagedZip(f"`{member.path}` does not have the size and checksum that it should")
    return data
