"""Which rows of which tables name which images."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mendata_ray.errors import InputError
from mendata_ray.images.decoding import is_image_name
from mendata_ray.sets import tables
from mendata_ray.sets.samples.labels import as_id
from mendata_ray.sets.samples.sources import Row, Table
from mendata_ray.sets.samples.splits import split_of, split_of_table
from mendata_ray.sets.tables.base import TRIED, is_garbled
from mendata_ray.sets.tables.matching import Matcher

_COUNTER = re.compile(r"\s*(epoch|step|iter(ation)?)s?", re.IGNORECASE)  # of a training log
_IMAGE_ID = re.compile(r"(image|img)[_ ]?id", re.IGNORECASE)
_OF_CLASSES = re.compile(r"class(es|_?(id|map|name))|categor|synset|label_?(map|id)|names", re.I)


class Sheet(NamedTuple):
    table: Table  # its `image` is still to be found
    rows: list[Row]
    where: str

    @property
    def folder(self) -> str:
        return self.table.path.rpartition("/")[0]

    def some(self, column: str) -> set[Any]:
        """Of its cells, from all through it."""
        cells = (row.get(column) for row in self.rows[:: len(self.rows) // TRIED + 1])
        return {cell for cell in cells if isinstance(cell, str | int)}


@dataclass
class Linked:
    table: Table
    where: str
    rows: list[tuple[str, int, Row]] = field(default_factory=list)  # with image and number
    unmatched: list[str] = field(default_factory=list)  # names of images that are not there

    @property
    def images(self) -> set[str]:
        return {path for path, *_ in self.rows}

    def cells(self, column: str) -> list[Any]:
        return [row.get(column) for *_, row in self.rows]


def sheets_in(path: str, raw: bytes, where: str, matcher: Matcher) -> list[Sheet]:
    kind, folder = tables.format_of(path), path.rpartition("/")[0]
    dialect = kind.sniff(raw, where, lambda cell: bool(matcher.find(cell, folder)))
    if dialect is None:  # it may name images by the ids that another table gives them
        dialect = kind.sniff(raw, where, lambda cell: str(cell).isdigit())
    if dialect is None:
        return []
    checksum, found = hashlib.sha256(raw).hexdigest(), []
    for name, rows in kind(raw, where, dialect).sheets.items():
        columns = tuple(dict.fromkeys(column for row in rows for column in row))
        found.append(Sheet(Table(path, name, columns, "", dialect, checksum), rows, where))
    return found


def naming_column(sheet: Sheet, matcher: Matcher) -> tuple[str, bool] | None:
    """The column that names images, and whether it does so by more than a number."""

    def found(column: str) -> list[str]:
        return [str(cell) for cell in sheet.some(column) if matcher.find(cell, sheet.folder)]

    def merit(column: str) -> tuple[bool, int]:
        # A row number or a label can pass for the name of `7.png`, but is no file's whole name.
        cells, named = found(column), bool(re.search("id|file|im", column.lower()))
        return any(map(is_image_name, cells)), 2 * len(cells) + (named and bool(cells))

    column = max(sheet.table.columns, key=merit, default=None)
    if column is None or not (cells := found(column)):
        return None
    return column, not all(map(str.isdigit, cells))


def by_names(
    sheet: Sheet, column: str, matcher: Matcher, elsewhere: Matcher | None = None
) -> Linked:
    """Rows that could also mean an image `elsewhere` are taken to."""
    linked = Linked(sheet.table._replace(image=column), sheet.where)
    for number, row in enumerate(sheet.rows):
        cell = row.get(column)
        if elsewhere is not None and elsewhere.find(cell, sheet.folder):
            continue
        if len(found := matcher.find(cell, sheet.folder)) > 1:  # another cell may name its folder
            cells = {str(value) for value in row.values() if isinstance(value, str | int)}
            fitting = [path for path in found if not cells.isdisjoint(path.split("/")[:-1])]
            if len(fitting) != 1:
                raise InputError(
                    f"{sheet.where}: `{cell}` could be `{found[0]}` or `{found[1]}`. Give whole "
                    "paths in the table, or set `data.label=folder` or `none`."
                )
            found = fitting
        if found:
            linked.rows.append((found[0], number, row))
        elif is_garbled(cell):
            raise InputError(f"{sheet.where}: {cell!a} is in another encoding. Save it as UTF-8.")
        else:
            linked.unmatched.append(str(cell))
    return linked


@dataclass(frozen=True)
class Linker:
    matcher: Matcher  # of the images that are read
    held_out: Matcher  # of those in the folders of other splits
    split: str | None  # whose folders are read
    failures: dict[str, InputError]  # by table; they are added here

    def link(self, sheets: Sequence[Sheet]) -> list[Linked]:
        """Names are believed first, then another table's ids, and last names that are numbers."""
        columns = [naming_column(sheet, self.matcher) for sheet in sheets]
        found: dict[int, Linked | None] = {
            at: self._by_names(sheet, column[0])
            for at, (sheet, column) in enumerate(zip(sheets, columns, strict=True))
            if column and column[1]
        }
        named = [(sheets[at], linked) for at, linked in found.items() if linked]
        # In a file that has names of images, even of another split's, no number is such a name.
        described = {sheet.table.path for sheet, _ in named}
        described |= {s.table.path for s in sheets if s.table.sheet and _has_file_names(s)}
        ids = [own for sheet, linked in named for own in _ids(sheet, linked)]
        for at, (sheet, column) in enumerate(zip(sheets, columns, strict=True)):
            if at not in found:
                found[at] = next(filter(None, (own.link(sheet) for own in ids)), None)
            if found[at] is None and column and not column[1] and sheet.table.path not in described:
                linked = self._by_names(sheet, column[0])
                found[at] = linked if linked and self._numbers_are_file_names(linked) else None
        kept = [linked for _, linked in sorted(found.items()) if linked and linked.rows]
        categories = {s.table.path: _names(s) for s in sheets if s.table.sheet == "categories"}
        for linked in kept:
            if "category_id" in linked.table.columns:
                linked.table = linked.table._replace(
                    categories=categories.get(linked.table.path, {})
                )
        return kept

    def _by_names(self, sheet: Sheet, column: str) -> Linked | None:
        own = split_of_table(sheet.table.path)
        is_others = self.split is not None and own not in (None, self.split)
        try:
            linked = by_names(sheet, column, self.matcher, self.held_out if is_others else None)
        except InputError as error:
            self.failures[sheet.table.path] = error
            return None
        linked.unmatched = [x for x in linked.unmatched if not self.held_out.find(x, sheet.folder)]
        return linked

    def _numbers_are_file_names(self, linked: Linked) -> bool:
        """A list of ten classes, by number, also seems to name 1.jpg to 10.jpg."""
        table, name = linked.table, linked.table.name.rpartition("/")[2]
        if _OF_CLASSES.match(table.sheet) or _COUNTER.fullmatch(table.image):
            return False
        if 2 * len(linked.images) > len(self.matcher) or split_of(name):
            return not _OF_CLASSES.search(table.image)
        repeats = any(len(set(map(str, linked.cells(c)))) < len(linked.rows) for c in table.columns)
        return repeats and not _OF_CLASSES.search(f"{name} {table.image}")


@dataclass(frozen=True)
class _Ids:
    """The ids that one table gives its images, by which others may refer to them."""

    path: str
    images: Mapping[str, str | None]  # None for one that is not read

    def link(self, sheet: Sheet) -> Linked | None:
        names = sheet.table.columns
        column = next((c for c in names if _IMAGE_ID.fullmatch(c)), names[0] if names else "")
        is_own = sheet.table.path == self.path
        if not _IMAGE_ID.fullmatch(column) and (is_own or column not in ("1", "id")):
            return None
        cells = [as_id(row.get(column)) for row in sheet.rows]
        # Small numbers are anyone's ids, so another file must have just about the same ones.
        shared = len(self.images.keys() & cells)
        if not is_own and (
            sheet.table.sheet or shared < 0.9 * max(len(self.images), len({*cells}))
        ):
            return None
        linked = Linked(sheet.table._replace(image=column, by_id=True), sheet.where)
        for number, (cell, row) in enumerate(zip(cells, sheet.rows, strict=True)):
            if image := self.images.get(cell):
                linked.rows.append((image, number, row))
        return linked


def _has_file_names(sheet: Sheet) -> bool:
    cells = (cell for row in sheet.rows[:1] for cell in row.values())
    return sheet.table.sheet == "images" and any(is_image_name(str(cell)) for cell in cells)


def _ids(sheet: Sheet, linked: Linked) -> Iterator[_Ids]:
    images = {number: path for path, number, _ in linked.rows}
    for column in sheet.table.columns:
        if column != linked.table.image and (column in ("1", "id") or _IMAGE_ID.fullmatch(column)):
            ids = {as_id(row.get(column)): images.get(n) for n, row in enumerate(sheet.rows)}
            if len(ids) == len(sheet.rows):
                yield _Ids(sheet.table.path, ids)
            elif sheet.table.sheet == "images":
                raise InputError(
                    f"{sheet.where} gives two images one `{column}`, so their annotations cannot "
                    "be told apart. Number them anew."
                )


def _names(sheet: Sheet) -> dict[str, str]:
    return {as_id(row.get("id")): str(row["name"]) for row in sheet.rows if row.get("name")}
