"""A TIFF taken apart into pages and put together again, without decoding any."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

from PIL import ExifTags, TiffTags
from PIL.TiffImagePlugin import ImageFileDirectory_v2 as Directory

Tag = ExifTags.Base
_NESTED = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop)
_STRIPS = (Tag.StripOffsets, Tag.StripByteCounts)
_TILES = (Tag.TileOffsets, Tag.TileByteCounts)
# These hold positions in the old file, as does any tag of the type IFD.
_POINTERS = (Tag.SubIFDs, Tag.FreeOffsets, Tag.JpegIFOffset, Tag.JpegQTables)


@dataclass
class Page:
    order: str  # of its bytes: < or >
    tags: dict[int, Any]
    segments: list[bytes]  # its strips or tiles, as stored
    types: dict[int, int] = field(default_factory=dict)  # of tags that need not have the usual one
    is_whole: bool = True  # or else it had tags that cannot be copied


def pages(data: bytes) -> Iterator[Page]:
    """A page whose pixels cannot be found has no segments. Pillow may read it all the same."""
    header = data[: 16 if b"+" in data[2:4] else 8]
    start, seen = Directory(header).next, set()
    room = 2 * len(data) + 2**20  # pages that all name the same bytes must not multiply them
    while start and start not in seen:
        seen.add(start)
        directory = _directory(data, header, start)
        places = _TILES if Tag.TileOffsets in directory else _STRIPS
        page = Page("<" if data[:2] == b"II" else ">", {}, [])
        for tag in directory.keys() - {*_STRIPS, *_TILES}:
            if room >= 0:
                room -= _copy(tag, directory, page, data, header)
        with suppress(KeyError, TypeError):
            spans = _spans(directory[places[0]], directory.get(places[1], ()), len(data))
            room -= sum(min(max(size, 0), len(data)) for _, size in spans)
            page.segments = [data[at : at + size] for at, size in spans if room >= 0]
        yield page
        start = directory.next


def _spans(offsets: tuple[int, ...], sizes: tuple[int, ...], end: int) -> list[tuple[int, int]]:
    if len(sizes) == len(offsets) and any(sizes):
        return list(zip(offsets, sizes, strict=True))
    following = dict(pairwise([*sorted(set(offsets)), end]))  # some writers leave the sizes out
    return [(at, max(following[at] - at, 0)) for at in offsets]


def _directory(data: bytes, header: bytes, start: int, group: int | None = None) -> Directory:
    file, directory = io.BytesIO(data), Directory(header, group=group)
    file.seek(min(start, len(data)))
    directory.load(file)
    directory.next = directory.next if directory else 0
    return directory


def _value(tag: int, directory: Directory, data: bytes, header: bytes) -> Any:
    value = directory[tag]
    if tag in _NESTED and directory.group not in (tag, ExifTags.IFD.Interop):
        inner = _directory(data, header, value, tag)
        return {name: _value(name, inner, data, header) for name in inner}
    # Pillow reads text as Latin-1, but writes it as ASCII.
    is_text = isinstance(value, str) and not value.isascii()
    return value.encode("latin-1") if is_text else value


def _copy(tag: int, directory: Directory, page: Page, data: bytes, header: bytes) -> int:
    """Gives the page this tag, if it can be written again. Returns its size."""
    kind = TiffTags.LONG if tag in _NESTED else directory.tagtype[tag]
    size = 0
    if tag not in _POINTERS and kind != TiffTags.IFD:
        try:
            value = _value(tag, directory, data, header)
            size = len(_packed(Page(page.order, {tag: value}, [], {tag: kind}), {}, 0))
            page.tags[tag], page.types[tag] = value, kind
        except Exception:  # Pillow's writers of tags raise many types
            pass
    page.is_whole &= size > 0
    return size


def _packed(page: Page, places: dict[int, tuple[int, ...]], start: int) -> bytes:
    directory = Directory(prefix=b"II" if page.order == "<" else b"MM")
    directory.tagtype.update(page.types | dict.fromkeys(places, TiffTags.LONG))
    directory.update(page.tags | places)
    return directory.tobytes(start)


def joined(parts: list[Page]) -> bytes:
    """The directories come first and all pixels follow without a gap, as ImageJ expects."""
    order = parts[0].order

    def places(page: Page, first: int) -> dict[int, tuple[int, ...]]:
        sizes = tuple(map(len, page.segments))
        offsets = tuple(accumulate(sizes[:-1], initial=first))
        names = _TILES if Tag.TileWidth in page.tags else _STRIPS
        return {names[0]: offsets, names[1]: sizes}

    ends = list(accumulate((len(_packed(x, places(x, 0), 0)) for x in parts), initial=8))
    file = bytearray(struct.pack(f"{order}2sHI", b"II" if order == "<" else b"MM", 42, 8))
    pixels = ends[-1]
    for page, (start, end) in zip(parts, pairwise(ends), strict=True):
        # Pillow counts strips from the end of their directory, but tiles from the file's start.
        file += _packed(page, places(page, pixels - end * (Tag.TileWidth not in page.tags)), start)
        if end != ends[-1]:
            struct.pack_into(f"{order}I", file, start + 2 + 12 * (len(page.tags) + 2), end)
        pixels += sum(map(len, page.segments))
    return b"".join([file, *(segment for page in parts for segment in page.segments)])
