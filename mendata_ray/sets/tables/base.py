"""What every format of tables offers."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mendata_ray.errors import InputError
from mendata_ray.sets.samples.sources import Row
from mendata_ray.settings import encoding_of

T = TypeVar("T")
Dialect = Mapping[str, Any]  # plain JSON, since it is stored with a run's state
Knows = Callable[[Any], bool]  # whether a cell names one of the set's images
TRIED = 200  # rows from which a table's shape is told
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass
class Edits:
    """Of one sheet."""

    cells: dict[int, Row | None] = field(default_factory=dict)  # new ones by row; None drops it
    added: list[Row] = field(default_factory=list)

    def applied(self, items: Iterable[T], change: Callable[[T, Row], T]) -> list[T]:
        """The items that stay, one for each row."""
        cells = ((item, self.cells.get(number, {})) for number, item in enumerate(items))
        return [change(item, new) if new else item for item, new in cells if new is not None]


class Document(ABC):
    """One file, as sheets of rows. It is written back with only the edited rows changed."""

    sheets: Mapping[str, list[Row]]

    @abstractmethod
    def __init__(self, raw: bytes, where: str, dialect: Dialect) -> None: ...

    @classmethod
    def sniff(cls, raw: bytes, where: str, knows: Knows) -> Dialect | None:
        """How to read it. None if it is no table."""
        return {}

    @abstractmethod
    def rendered(self, edits: Mapping[str, Edits]) -> bytes: ...

    def lengths(self) -> dict[str, int]:
        return {name: len(rows) for name, rows in self.sheets.items()}


class Text:
    """A file's characters, and the way back to its bytes.

    Bytes that are not UTF-8 are held as they are, so a table in an unknown code page is not harmed.
    """

    def __init__(self, raw: bytes, where: str) -> None:
        self.mark = next((mark for mark in _MARKS if raw.startswith(mark)), b"")
        self.encoding = _MARKS.get(self.mark) or encoding_of(raw)
        try:
            self.content = raw[len(self.mark) :].decode(self.encoding, "surrogateescape")
        except UnicodeDecodeError as error:
            raise InputError(
                f"{where}: byte {error.start} is not valid. Save it as UTF-8."
            ) from None

    def encoded(self, content: str) -> bytes:
        return self.mark + content.encode(self.encoding, "surrogateescape")


def is_garbled(cell: Any) -> bool:
    """Whether it has bytes that `Text` could not decode."""
    return isinstance(cell, str) and not cell.isascii() and any(_is_raw_byte(c) for c in cell)


def _is_raw_byte(character: str) -> bool:
    return "\udc80" <= character <= "\udcff"
