"""CSV and JSONL files that list images, as people and spreadsheets save them."""

import csv
import io
import json
import posixpath
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mendata_ray.data.images import is_image_name
from mendata_ray.data.sources import LabelTable, portable
from mendata_ray.errors import InputError
from mendata_ray.settings import decode_text, encoding_of

SUFFIXES = (".csv", ".tsv", ".jsonl")
TRIED = 200  # rows, spread over the table, from which its column of file names is told
Row = dict[str, Any]


class Listed(NamedTuple):
    table: LabelTable  # its `label` is still to be chosen
    rows: list[tuple[str, Row]]  # with the path of each one's image
    unmatched: list[str]  # names of images that are not there


class Matcher:
    """Finds the image that a cell means: by path or by name, with or without the extension."""

    def __init__(self, paths: Iterable[str]) -> None:
        self.by_path: dict[str, list[str]] = defaultdict(list)
        self.by_name: dict[str, list[str]] = defaultdict(list)
        for path in paths:
            self.by_path[portable(path)].append(path)
            name = portable(path).rpartition("/")[2]
            stem = name.rpartition(".")[0]
            # A spreadsheet drops a number's leading zeros.
            for form in {name, stem, (stem.lstrip("0") or "0") if stem.isdigit() else stem}:
                self.by_name[form].append(path)

    def find(self, cell: Any, folder: str) -> list[str]:
        """Every image that it could mean, in a table that lies in this `folder`."""
        typed = posixpath.normpath(str(cell).strip().replace("\\", "/"))
        for path in (posixpath.normpath(posixpath.join(folder, typed)), typed):
            if found := self.by_path.get(portable(path)):
                return [path] if path in found else found
        above, _, name = f"/{portable(typed)}".rpartition("/")

        def agrees(path: str) -> bool:
            own = f"/{portable(path)}".rpartition("/")[0]
            return own.endswith(above) or above.endswith(own)

        found = list(filter(agrees, self.by_name.get(name, ())))
        return [path for path in found if path.startswith(f"{folder}/")] or found


def parse(path: str, raw: bytes, where: str, matcher: Matcher) -> Listed | None:
    """None if it lists none of the images."""
    text, folder = decode_text(raw, where), path.rpartition("/")[0]
    if path.lower().endswith(".jsonl"):
        rows, delimiter, has_header = _records(text, where), None, False
        columns = list(dict.fromkeys(key for row in rows for key in row))
    else:
        try:
            delimiter, columns, rows, has_header = _grid(text, where, matcher, folder)
        except csv.Error as error:
            raise InputError(f"{where} cannot be read as CSV ({error}). Repair it.") from None

    def merit(column: str) -> tuple[bool, int]:
        cells = {str(row.get(column)) for row in rows[:: len(rows) // TRIED + 1]}
        found = [cell for cell in cells if matcher.find(cell, folder)]
        # A row number or a label can pass for the name of `7.png`, but is no file's whole name.
        named = "id" in column.lower() or "file" in column.lower() or "im" in column.lower()
        return any(map(is_image_name, found)), 2 * len(found) + (named and bool(found))

    image = max(columns, key=merit, default=None)
    if image is None or not merit(image)[1]:
        return None
    table = LabelTable(path, tuple(columns), image, None, delimiter, encoding_of(raw), has_header)
    listed = Listed(table, [], [])
    for row in rows:
        if len(found := matcher.find(row.get(image), folder)) > 1:
            raise InputError(
                f"{where}: `{row[image]}` could be `{found[0]}` or `{found[1]}`. Give whole paths "
                "in the table, or set `data.label=folder` or `none`."
            )
        if found:
            listed.rows.append((found[0], row))
        else:
            listed.unmatched.append(str(row.get(image)))
    return listed


def _records(text: str, where: str) -> list[Row]:
    rows = []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        try:
            rows += [{**json.loads(line)}] if line.strip() else []
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{where}: line {number} is not a JSON object. Repair it.") from None
    return rows


def _cells(text: str, delimiter: str, strict: bool = False) -> list[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number."""
    lines = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    rows = ((lines.line_num, [cell.strip() for cell in row]) for row in lines)
    return [(line, row) for line, row in rows if any(row)]


def _grid(
    text: str, where: str, matcher: Matcher, folder: str
) -> tuple[str, list[str], list[Row], bool]:
    """The delimiter, the columns, the rows, and whether there is a header."""

    def lists_an_image(row: Sequence[str]) -> bool:
        return len(row) > 1 and any(is_image_name(c) or matcher.find(c, folder) for c in row)

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [row for _, row in _cells(text[: 2**15], delimiter)]
        return sum(map(lists_an_image, rows)), -len(set(map(len, rows)))

    delimiter = max(",;\t|", key=merit)
    rows = _cells(text, delimiter, strict=True)
    width = max((len(row) - _blanks(row) for _, row in rows), default=0)
    # A title may stand above the header, and there may be no header at all.
    start = next((i for i, (_, row) in enumerate(rows) if lists_an_image(row)), len(rows))
    above = [row for _, row in rows[: min(start, 20)] if sum(map(bool, row)) > 1]
    header = above[0] if above and start > 20 else above[-1] if above else None
    if header is not None:
        start, width = [row for _, row in rows].index(header) + 1, len(header)
    columns = header or [str(number) for number in range(1, width + 1)]
    if repeated := [name for name in columns if name and columns.count(name) > 1]:
        raise InputError(f"{where} has two columns called `{repeated[0]}`. Rename one.")
    for line, row in rows[start:]:
        if any(row[width:]):
            raise InputError(
                f"{where}: line {line} has more cells than the header. Put quotes around any that "
                f"holds a {delimiter!r}."
            )
    named = [(i, name) for i, name in enumerate(columns) if name or not i]
    records = [
        {name: row[i] if i < len(row) else "" for i, name in named} for _, row in rows[start:]
    ]
    return delimiter, [name for _, name in named], records, header is not None


def _blanks(row: Sequence[str]) -> int:
    return next((count for count, cell in enumerate(reversed(row)) if cell), len(row))


def render(table: LabelTable, rows: Iterable[Row]) -> tuple[bytes, bytes]:
    """The start of the file, and these rows."""
    head, body = io.StringIO(), io.StringIO()
    if table.delimiter is None:
        body.writelines(f"{json.dumps(row)}\n" for row in rows)
    else:
        options: Any = {"delimiter": table.delimiter, "lineterminator": "\r\n"}
        csv.writer(head, **options).writerows([table.columns] * table.has_header)
        csv.writer(body, **options).writerows([row[c] for c in table.columns] for row in rows)
    mark = len("".encode(table.encoding))
    return head.getvalue().encode(table.encoding), body.getvalue().encode(table.encoding)[mark:]
